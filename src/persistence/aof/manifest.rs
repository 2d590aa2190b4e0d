//! The list of the files that make up the log, in the order that they are replayed.
//!
//! ```text
//! file appendonly.aof.4.base.rdb seq 4 type b      at most one base
//! file appendonly.aof.3.incr.aof seq 3 type h      history, which only awaits deletion
//! file appendonly.aof.4.incr.aof seq 4 type i      increments, in rising order
//! ```

use std::ffi::OsStr;
use std::fs;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::config::file::written;
use crate::persistence::files::{Context, Draft, if_present, invalid};
use crate::protocol::number::parse_u64;
use crate::protocol::words;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    /// Within the manifest's folder.
    pub name: PathBuf,
    pub seq: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
    pub history: Vec<Part>,
}

impl Manifest {
    pub fn read(path: &Path) -> io::Result<Option<Self>> {
        let text = if_present(fs::read(path)).about(path)?;
        text.map(|text| Self::parse(&text)).transpose().about(path)
    }

    pub fn write(&self, path: &Path) -> io::Result<()> {
        let mut draft = Draft::of(path)?;
        draft.write_all(&self.text())?;
        draft.commit()
    }

    /// The files that hold the data, in order.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    fn parse(text: &[u8]) -> io::Result<Self> {
        let mut manifest = Self::default();
        for (index, line) in text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).enumerate() {
            if !line.is_empty() && !line.starts_with(b"#") {
                let at_line = |cause| invalid(format_args!("line {}: {cause}", index + 1));
                manifest.add(line).map_err(at_line)?;
            }
        }
        if manifest.parts().next().is_none() {
            return Err(invalid("it lists no file"));
        }
        Ok(manifest)
    }

    fn add(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let words = words::split(line).ok_or("unbalanced quotes")?;
        let (pairs, []) = words.as_chunks::<2>() else { return Err("a value is missing") };
        let field = |name: &str| {
            let pair = pairs.iter().find(|[key, _]| key.eq_ignore_ascii_case(name.as_bytes()));
            pair.map(|[_, value]| &value[..]).ok_or("`file`, `seq` and `type` are all needed")
        };
        let name = Path::new(OsStr::from_bytes(field("file")?));
        if name.file_name() != Some(name.as_os_str()) {
            return Err("a file must be in the manifest's own folder");
        }
        let seq = parse_u64(field("seq")?).filter(|&seq| seq < i64::MAX as u64);
        let part = Part { name: name.into(), seq: seq.ok_or("`seq` is not a number")? };
        match field("type")? {
            b"b" if self.base.is_some() => return Err("a second base"),
            b"b" => self.base = Some(part),
            b"i" if self.increments.last().is_some_and(|last| last.seq >= part.seq) => {
                return Err("the increments are out of order");
            }
            b"i" => self.increments.push(part),
            b"h" => self.history.push(part),
            _ => return Err("`type` is none of b, i and h"),
        }
        Ok(())
    }

    fn text(&self) -> Vec<u8> {
        let mut text = Vec::new();
        for (parts, kind) in
            [(self.base.as_slice(), 'b'), (&self.history[..], 'h'), (&self.increments[..], 'i')]
        {
            for Part { name, seq } in parts {
                let (name, rest) =
                    (written(name.as_os_str().as_bytes()), format!(" seq {seq} type {kind}\n"));
                text.extend([b"file ", &name[..], rest.as_bytes()].concat());
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_names_and_unknown_fields_survive() {
        let text =
            b"# note\r\nseq 2 type b file \"a b\\n.rdb\" startoffset 7\r\nfile i seq 9 type i\n";
        let manifest = Manifest::parse(text).unwrap();
        assert_eq!(manifest.text(), b"file \"a b\\n.rdb\" seq 2 type b\nfile i seq 9 type i\n");
        assert_eq!(Manifest::parse(&manifest.text()).unwrap(), manifest);
    }

    #[test]
    fn faults_are_named_by_line() {
        for (text, error) in [
            ("", "it lists no file"),
            ("file a seq 1", "line 1: `file`, `seq` and `type` are all needed"),
            ("file ../a seq 1 type h", "line 1: a file must be in the manifest's own folder"),
            ("file a seq 1 type b\nfile b seq 2 type b", "line 2: a second base"),
            ("file a seq 2 type i\nfile b seq 2 type i", "line 2: the increments are out of order"),
        ] {
            assert_eq!(Manifest::parse(text.as_bytes()).unwrap_err().to_string(), error);
        }
    }
}
