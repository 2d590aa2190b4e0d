//! Counts whole RESP2 messages in a stream of bytes, without building them.

use anyhow::{Result, bail};

#[derive(Default)]
pub struct Counter {
    /// Elements that the current message still lacks, at any depth.
    open_elements: i64,
    /// What is left of a bulk string, with its line ending.
    skip_bytes: usize,
    /// The start of a line whose end has yet to arrive.
    partial_line: Vec<u8>,
}

impl Counter {
    /// How many messages end in `bytes`. An error reply, at any depth, is an error.
    pub fn feed(&mut self, mut bytes: &[u8]) -> Result<usize> {
        let mut messages = 0;
        loop {
            if self.skip_bytes > 0 {
                let Some(rest) = bytes.get(self.skip_bytes..) else {
                    self.skip_bytes -= bytes.len();
                    return Ok(messages);
                };
                (bytes, self.skip_bytes) = (rest, 0);
            } else {
                let Some(end) = bytes.iter().position(|&byte| byte == b'\n') else {
                    self.partial_line.extend(bytes);
                    return Ok(messages);
                };
                if self.partial_line.is_empty() {
                    self.header(&bytes[..end])?;
                } else {
                    let line = [&std::mem::take(&mut self.partial_line), &bytes[..end]].concat();
                    self.header(&line)?;
                }
                bytes = &bytes[end + 1..];
            }
            messages += usize::from(self.open_elements == 0 && self.skip_bytes == 0);
        }
    }

    fn header(&mut self, line: &[u8]) -> Result<()> {
        self.open_elements = (self.open_elements - 1).max(0);
        match line {
            [b'-', error @ .., _] => bail!("the server replied: {}", error.escape_ascii()),
            [_, b'-', ..] => {}
            [b'*', digits @ .., _] => self.open_elements += number(digits) as i64,
            [b'$', digits @ .., _] => self.skip_bytes = number(digits) + 2,
            _ => {}
        }
        Ok(())
    }
}

fn number(digits: &[u8]) -> usize {
    digits.iter().fold(0, |number, digit| number * 10 + usize::from(digit & 0xf))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_counts_at_its_last_byte_however_it_is_cut() {
        let messages =
            ["+OK", ":-1", "$-1", "*0", "$4\r\n-\r\n*", "*2\r\n*1\r\n$0\r\n\r\n*-1", "PING"]
                .map(|message| format!("{message}\r\n"));
        let stream = messages.concat().into_bytes();
        for cut in 0..=stream.len() {
            let whole =
                (1..=messages.len()).filter(|&n| messages[..n].concat().len() <= cut).count();
            let mut counter = Counter::default();
            assert_eq!(counter.feed(&stream[..cut]).unwrap(), whole);
            assert_eq!(counter.feed(&stream[cut..]).unwrap(), messages.len() - whole);
        }
    }

    #[test]
    fn an_error_inside_a_reply_fails_the_run() {
        let error = Counter::default().feed(b"*2\r\n+OK\r\n-OOM full\r\n").unwrap_err();
        assert_eq!(error.to_string(), "the server replied: OOM full");
    }
}
