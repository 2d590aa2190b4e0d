//! A primary whose every byte the test chooses.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::{PATIENCE, Reply, Server};

const EMPTY_SNAPSHOT: &[u8] = b"REDIS0009\xff\0\0\0\0\0\0\0\0";

pub struct Impostor(TcpListener);

pub struct Link(BufReader<TcpStream>);

impl Impostor {
    pub fn new() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").unwrap())
    }

    pub fn port(&self) -> u16 {
        self.0.local_addr().unwrap().port()
    }

    /// Starts a replica, and gives it an empty data set at offset 0.
    pub fn with_replica(args: &[&str]) -> (Self, Server, Link) {
        let (impostor, id) = (Self::new(), "a".repeat(40));
        let port = impostor.port().to_string();
        let replica = Server::with_args(&[&["--replicaof", "127.0.0.1", &port], args].concat());
        let (mut link, _) = impostor.accept();
        link.write(format!("+FULLRESYNC {id} 0\r\n${}\r\n", EMPTY_SNAPSHOT.len()));
        link.write(EMPTY_SNAPSHOT);
        (impostor, replica, link)
    }

    /// Takes a replica through its greeting, and returns the offset that it asks for.
    pub fn accept(&self) -> (Link, i64) {
        let (socket, _) = self.0.accept().unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut link = Link(BufReader::new(socket));
        loop {
            match &link.read().expect("a greeting")[..] {
                [name, _, offset] if name == "PSYNC" => return (link, offset.parse().unwrap()),
                _ => link.write("+OK\r\n"),
            }
        }
    }
}

impl Link {
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_ref().write_all(bytes.as_ref()).unwrap();
    }

    /// Sends commands in one piece, and returns their length.
    pub fn stream(&mut self, commands: &[&str]) -> i64 {
        let mut bytes = String::new();
        for command in commands {
            bytes += &format!("*{}\r\n", command.split(' ').count());
            bytes.extend(command.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len())));
        }
        self.write(&bytes);
        bytes.len() as i64
    }

    /// The last offset that the replica acknowledges before it hangs up.
    pub fn last_ack(mut self) -> i64 {
        std::iter::from_fn(|| self.read()).last().expect("an acknowledgement")[2].parse().unwrap()
    }

    fn read(&mut self) -> Option<Vec<String>> {
        while self.0.fill_buf().ok()?.starts_with(b"\n") {
            self.0.consume(1);
        }
        Reply::read(&mut self.0).ok().map(|request| request.texts())
    }
}
