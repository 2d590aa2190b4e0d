//! A server that only replies. No real server can be faster under the same client, so a figure near
//! this one measures the client and the kernel.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::thread::{self, JoinHandle};

use anyhow::Result;
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token, Waker};

use super::framing::Counter;
use super::{READ_BYTES, drain, write_some};

const LISTENER: Token = Token(0);
const STOP: Token = Token(1);

pub struct Limit {
    pub port: u16,
    stop: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Limit {
    /// Answers each connection's commands with `replies`, in rotation.
    pub fn start(replies: Vec<Vec<u8>>) -> Result<Limit> {
        let mut listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let poll = Poll::new()?;
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        let (port, stop) = (listener.local_addr()?.port(), Waker::new(poll.registry(), STOP)?);
        let thread = thread::spawn(move || {
            if let Err(error) = serve(poll, &listener, &replies) {
                eprintln!("the server that only replies failed: {error:#}");
            }
        });
        Ok(Limit { port, stop, thread: Some(thread) })
    }
}

impl Drop for Limit {
    fn drop(&mut self) {
        if let (Ok(()), Some(thread)) = (self.stop.wake(), self.thread.take()) {
            let _ = thread.join();
        }
    }
}

fn serve(mut poll: Poll, listener: &TcpListener, replies: &[Vec<u8>]) -> Result<()> {
    let (mut events, mut buffer) = (Events::with_capacity(1024), vec![0; READ_BYTES]);
    let mut peers = HashMap::new();
    let mut tokens = (STOP.0 + 1..).map(Token);
    loop {
        poll.poll(&mut events, None)?;
        for event in &events {
            match event.token() {
                STOP => return Ok(()),
                LISTENER => {
                    while let (Ok((mut socket, _)), Some(token)) =
                        (listener.accept(), tokens.next())
                    {
                        socket.set_nodelay(true)?;
                        let interest = Interest::READABLE | Interest::WRITABLE;
                        poll.registry().register(&mut socket, token, interest)?;
                        let commands = Counter::default();
                        peers.insert(
                            token,
                            Peer { socket, commands, answered: 0, output: Vec::new() },
                        );
                    }
                }
                token => {
                    let peer = peers.get_mut(&token);
                    if peer.is_some_and(|peer| peer.answer(&mut buffer, replies).is_err()) {
                        peers.remove(&token);
                    }
                }
            }
        }
    }
}

struct Peer {
    socket: TcpStream,
    commands: Counter,
    answered: usize,
    output: Vec<u8>,
}

impl Peer {
    fn answer(&mut self, buffer: &mut [u8], replies: &[Vec<u8>]) -> Result<()> {
        drain(&mut self.socket, buffer, |bytes| {
            let count = self.commands.feed(bytes)?;
            for reply in replies.iter().cycle().skip(self.answered % replies.len()).take(count) {
                self.output.extend(reply);
            }
            self.answered += count;
            Ok(())
        })?;
        let written = write_some(&mut self.socket, &self.output)?;
        self.output.drain(..written);
        Ok(())
    }
}
