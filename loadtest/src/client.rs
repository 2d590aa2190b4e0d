//! A blocking RESP2 client for set-up and checks. It is too slow to generate load with.

use std::fmt;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use redis_protocol::resp2::decode::decode;
pub use redis_protocol::resp2::types::OwnedFrame as Frame;

/// How long a server may stay silent before a run is given up.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn connect(port: u16) -> Result<TcpStream> {
    let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    Ok(socket)
}

/// Encodes one command for each line, with arguments split at spaces.
pub fn encode(lines: &str) -> Vec<u8> {
    lines
        .lines()
        .flat_map(|line| encode_words(&line.split_whitespace().collect::<Vec<_>>()))
        .collect()
}

fn encode_words(words: &[&str]) -> Vec<u8> {
    let body: String = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
    format!("*{}\r\n{body}", words.len()).into_bytes()
}

/// An error reply.
#[derive(Debug)]
pub struct Refusal(String);

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the server replied: {}", self.0)
    }
}

impl std::error::Error for Refusal {}

pub struct Client {
    pub socket: TcpStream,
    input: Vec<u8>,
    consumed: usize,
}

impl Client {
    pub fn connect(port: u16) -> Result<Client> {
        Ok(Client { socket: connect(port)?, input: Vec::new(), consumed: 0 })
    }

    /// Sends a command for each line, and returns the last reply. Any error reply is an error.
    pub fn call(&mut self, lines: &str) -> Result<Frame> {
        self.send(lines)?;
        lines.lines().try_fold(Frame::Null, |_, _| self.receive())
    }

    pub fn call_words(&mut self, words: &[&str]) -> Result<Frame> {
        self.socket.write_all(&encode_words(words))?;
        self.receive()
    }

    /// Whether the command gets anything but an error reply.
    pub fn is_accepted(&mut self, line: &str) -> Result<bool> {
        match self.call(line) {
            Err(error) if error.is::<Refusal>() => Ok(false),
            reply => reply.map(|_| true),
        }
    }

    pub fn integer(&mut self, line: &str) -> Result<i64> {
        match self.call(line)? {
            Frame::Integer(integer) => Ok(integer),
            frame => bail!("expected an integer, not {frame:?}"),
        }
    }

    /// Sets a string of `len` bytes, without ever holding it.
    pub fn set_large(&mut self, key: &str, len: u64) -> Result<()> {
        write!(self.socket, "*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${len}\r\n", key.len())?;
        io::copy(&mut io::repeat(b'x').take(len).chain(&b"\r\n"[..]), &mut self.socket)?;
        self.receive().map(drop)
    }

    pub fn load_script(&mut self, source: &str) -> Result<String> {
        text(&self.call_words(&["SCRIPT", "LOAD", source])?).map(String::from)
    }

    pub fn info_number(&mut self, field: &str) -> Result<f64> {
        Ok(self.info(field)?.parse()?)
    }

    pub fn info(&mut self, field: &str) -> Result<String> {
        let info = self.call("INFO")?;
        let value =
            text(&info)?.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.map(String::from).with_context(|| format!("INFO has no {field}"))
    }

    pub fn send(&mut self, lines: &str) -> Result<()> {
        Ok(self.socket.write_all(&encode(lines))?)
    }

    pub fn receive(&mut self) -> Result<Frame> {
        Ok(self.receive_raw()?.0)
    }

    /// The next reply, with the bytes that it came in.
    pub fn receive_raw(&mut self) -> Result<(Frame, &[u8])> {
        loop {
            match decode(&self.input[self.consumed..])? {
                Some((Frame::Error(error), length)) => {
                    self.consumed += length;
                    bail!(Refusal(error));
                }
                Some((frame, length)) => {
                    self.consumed += length;
                    return Ok((frame, &self.input[self.consumed - length..self.consumed]));
                }
                None => self.read_more()?,
            }
        }
    }

    fn read_more(&mut self) -> Result<()> {
        self.input.drain(..std::mem::take(&mut self.consumed));
        let mut chunk = [0; 16 * 1024];
        let length = self.socket.read(&mut chunk)?;
        ensure!(length > 0, "the server closed the connection");
        self.input.extend(&chunk[..length]);
        Ok(())
    }
}

pub fn text(frame: &Frame) -> Result<&str> {
    match frame {
        Frame::BulkString(bytes) | Frame::SimpleString(bytes) => Ok(str::from_utf8(bytes)?),
        _ => bail!("expected a string, not {frame:?}"),
    }
}

pub fn items(frame: &Frame) -> Result<&[Frame]> {
    match frame {
        Frame::Array(items) => Ok(items),
        Frame::Null => Ok(&[]),
        _ => bail!("expected an array, not {frame:?}"),
    }
}
