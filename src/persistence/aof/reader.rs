//! Reads the commands of a log, and tells a torn end from damage.
//!
//! A crash leaves a prefix of what was written, and some file systems pad that with zeros. Such an
//! end is *torn*, and the log is good up to its last whole transaction. Anything else that does
//! not parse is damage. This is stricter than the request scanner, which must forgive clients.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use smallvec::SmallVec;

use crate::persistence::rdb::Damage;
use crate::protocol::number::parse_u64;

const MAX_LINE_BYTES: u64 = 1024;

/// The length of a file without the zeros at its end. A whole command ends with a line feed.
pub fn len_before_zeros(file: &File) -> io::Result<u64> {
    let (mut end, mut block) = (file.metadata()?.len(), [0; 4096]);
    while end > 0 {
        let start = end.saturating_sub(block.len() as u64);
        let block = &mut block[..(end - start) as usize];
        file.read_exact_at(block, start)?;
        if let Some(last) = block.iter().rposition(|&byte| byte != 0) {
            return Ok(start + last as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}

enum Stop {
    /// The input ended, inside a command or not.
    End,
    Fault(String),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Fault(error.to_string())
    }
}

pub struct LogReader<R> {
    input: R,
    offset: u64,
    /// Where the last command that was outside a transaction, or that ended one, ended.
    whole_bytes: u64,
    is_in_transaction: bool,
    /// The last record, with its offset, if that is an annotation.
    annotation: Option<(u64, Vec<u8>)>,
    line: Vec<u8>,
    bytes: Vec<u8>,
    words: Vec<Range<usize>>,
}

impl<R: BufRead> LogReader<R> {
    /// `offset` is where in its file the input starts.
    pub fn new(input: R, offset: u64) -> Self {
        let (annotation, line, bytes, words) = Default::default();
        Self {
            input,
            offset,
            whole_bytes: offset,
            is_in_transaction: false,
            annotation,
            line,
            bytes,
            words,
        }
    }

    /// At the end, the file is torn if it is longer than this.
    pub fn whole_bytes(&self) -> u64 {
        self.whole_bytes
    }

    /// The annotation that the whole records end with, if they do, and its offset.
    pub fn last_annotation(self) -> Option<(u64, Vec<u8>)> {
        self.annotation.filter(|_| !self.is_in_transaction)
    }

    /// Moves to the next command and returns its offset, or `None` if there is no whole one.
    pub fn advance(&mut self) -> Result<Option<u64>, Damage> {
        loop {
            let start = self.offset;
            match self.read_record() {
                Ok(()) => {}
                Err(Stop::End) if !self.has_swallowed_commands() => return Ok(None),
                Err(Stop::End) => {
                    return Err(Damage::new(start, "a length runs over the commands after it"));
                }
                Err(Stop::Fault(cause)) => return Err(Damage::new(start, cause)),
            }
            if let [name] = &self.words[..] {
                let is = |word: &[u8]| self.bytes[name.clone()].eq_ignore_ascii_case(word);
                match (is(b"MULTI"), is(b"EXEC"), self.is_in_transaction) {
                    (true, _, true) => return Err(Damage::new(start, "MULTI inside MULTI")),
                    (_, true, false) => return Err(Damage::new(start, "EXEC without MULTI")),
                    (is_multi, is_exec, _) => self.is_in_transaction ^= is_multi || is_exec,
                }
            }
            if !self.is_in_transaction {
                self.whole_bytes = self.offset;
            }
            self.annotation = self.words.is_empty().then(|| (start, self.line.clone()));
            if !self.words.is_empty() {
                return Ok(Some(start));
            }
        }
    }

    /// The words of the present command.
    pub fn args(&self) -> SmallVec<[&[u8]; 16]> {
        self.words.iter().map(|word| &self.bytes[word.clone()]).collect()
    }

    /// Reads a command, or an annotation such as `#TS:1700000000`, which has no words.
    fn read_record(&mut self) -> Result<(), Stop> {
        self.bytes.clear();
        self.words.clear();
        if self.input.fill_buf()?.starts_with(b"#") {
            return self.read_line();
        }
        let count = self.read_number(b'*', "a command")?;
        if count == 0 {
            return Err(Stop::Fault("a command has no words".into()));
        }
        for _ in 0..count {
            let (len, start) = (self.read_number(b'$', "an argument")?, self.bytes.len());
            let wanted = len.saturating_add(2);
            let found = (&mut self.input).take(wanted).read_to_end(&mut self.bytes)? as u64;
            self.offset += found;
            if found < wanted {
                self.bytes.drain(..start);
                self.words.clear();
                return Err(Stop::End);
            }
            if !self.bytes.ends_with(b"\r\n") {
                return Err(Stop::Fault("an argument does not have its stated length".into()));
            }
            self.words.push(start..self.bytes.len() - 2);
        }
        Ok(())
    }

    fn read_number(&mut self, sigil: u8, what: &str) -> Result<u64, Stop> {
        let expected = || Stop::Fault(format!("expected the start of {what}"));
        if self.input.fill_buf()?.first().is_some_and(|&first| first != sigil) {
            return Err(expected());
        }
        self.read_line()?;
        self.line[1..].strip_suffix(b"\r\n").and_then(parse_u64).ok_or_else(expected)
    }

    fn read_line(&mut self) -> Result<(), Stop> {
        self.line.clear();
        let len = (&mut self.input).take(MAX_LINE_BYTES).read_until(b'\n', &mut self.line)? as u64;
        self.offset += len;
        match self.line.last() {
            Some(b'\n') => Ok(()),
            _ if len < MAX_LINE_BYTES => Err(Stop::End),
            _ => Err(Stop::Fault("a line is too long".into())),
        }
    }

    /// Whether the argument that the input ended in itself ends with a whole command. Then a
    /// damaged length is far likelier than a tear, and cutting there would lose all that follows.
    fn has_swallowed_commands(&self) -> bool {
        const CANDIDATES: usize = 16;
        self.words.is_empty()
            && memchr::memmem::rfind_iter(&self.bytes, b"\r\n*").take(CANDIDATES).any(|at| {
                let mut rest = LogReader::new(&self.bytes[at + 2..], 0);
                rest.read_record().is_ok() && rest.input.is_empty()
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::encode_request;

    fn log(commands: &[&str]) -> Vec<u8> {
        let mut log = Vec::new();
        for command in commands {
            encode_request(&mut log, &command.split(' ').collect::<Vec<_>>());
        }
        log
    }

    fn whole_bytes(log: &[u8]) -> Result<usize, String> {
        let mut reader = LogReader::new(log, 0);
        while reader.advance().map_err(|damage| damage.to_string())?.is_some() {}
        Ok(reader.whole_bytes() as usize)
    }

    #[test]
    fn a_tear_at_any_byte_leaves_whole_transactions() {
        let units =
            [log(&["SET a 1"]), b"#TS:1\r\n".to_vec(), log(&["MULTI", "DEL a", "SET b 2", "exec"])];
        let whole = units.concat();
        let ends: Vec<_> = (0..=units.len()).map(|count| units[..count].concat().len()).collect();
        for len in 0..=whole.len() {
            assert_eq!(
                whole_bytes(&whole[..len]).ok(),
                ends.iter().copied().rfind(|&end| end <= len)
            );
        }
    }

    #[test]
    fn damage_is_not_taken_for_a_tear() {
        let text = String::from_utf8(log(&["SET a 1", "SET b value", "DEL a"])).unwrap();
        for (from, to, error) in [
            ("$5", "$4", "at offset 27: an argument does not have its stated length"),
            ("$5", "$500", "at offset 27: a length runs over the commands after it"),
            ("$5", "\0\0", "at offset 27: expected the start of an argument"),
            ("*2", "?2", "at offset 58: expected the start of a command"),
        ] {
            assert_eq!(whole_bytes(text.replace(from, to).as_bytes()), Err(error.into()));
        }
        assert_eq!(whole_bytes(&log(&["EXEC"])), Err("at offset 0: EXEC without MULTI".into()));
    }
}
