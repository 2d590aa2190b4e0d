//! A blocking client. Methods that take a line quote its arguments as transcripts do.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use super::transcript::split;
use super::{PATIENCE, Reply, eventually};

pub struct Client {
    stream: BufReader<TcpStream>,
}

impl Client {
    #[track_caller]
    pub fn connect(port: u16) -> Client {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).expect("a connection");
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Client { stream: BufReader::new(stream) }
    }

    #[track_caller]
    pub fn call(&mut self, line: &str) -> Reply {
        self.call_args(&split(line).0)
    }

    #[track_caller]
    pub fn call_args(&mut self, args: &[impl AsRef<[u8]>]) -> Reply {
        self.send_args(args);
        self.receive()
    }

    /// Like [`Client::call`], for a connection that may break.
    pub fn try_call(&mut self, line: &str) -> io::Result<Reply> {
        self.socket().write_all(&encode(&split(line).0))?;
        self.try_receive()
    }

    /// Sends every line in one write, then reads a reply to each.
    #[track_caller]
    pub fn pipeline(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Reply> {
        let requests: Vec<_> =
            lines.into_iter().map(|line| encode(&split(line.as_ref()).0)).collect();
        self.send_raw(&requests.concat());
        requests.iter().map(|_| self.receive()).collect()
    }

    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.send_args(&split(line).0);
    }

    #[track_caller]
    pub fn send_args(&mut self, args: &[impl AsRef<[u8]>]) {
        self.send_raw(&encode(args));
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.socket().write_all(bytes).expect("the server takes the request");
    }

    #[track_caller]
    pub fn receive(&mut self) -> Reply {
        self.try_receive().expect("a reply")
    }

    pub fn try_receive(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.stream)
    }

    /// Fails unless exactly these bytes come next.
    #[track_caller]
    pub fn expect_raw(&mut self, expected: &[u8]) {
        let mut found = vec![0; expected.len()];
        self.stream.read_exact(&mut found).expect("as many bytes as were expected");
        assert!(found == expected, "{} is not {}", found.escape_ascii(), expected.escape_ascii());
    }

    /// Fails unless the server closes the connection without sending anything more.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        match self.stream.fill_buf() {
            Ok(bytes) => assert!(bytes.is_empty(), "got {} instead", bytes.escape_ascii()),
            Err(error) => assert_eq!(error.kind(), ErrorKind::ConnectionReset),
        }
    }

    pub fn socket(&self) -> &TcpStream {
        self.stream.get_ref()
    }

    /// One field of `INFO everything`.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let info = self.call("INFO everything").text();
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("no {field} in {info}")).into()
    }

    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> i64 {
        self.info(field).parse().expect("an integer")
    }

    /// Polls until a field of INFO has this value, such as `blocked_clients` and 1.
    #[track_caller]
    pub fn await_info(&mut self, field: &str, value: impl ToString) {
        let value = value.to_string();
        eventually(&format!("INFO shows {field}:{value}"), || self.info(field) == value);
    }
}

fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args.iter().map(AsRef::as_ref) {
        request.extend([format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat());
    }
    request
}
