//! The harness: server processes, a blocking client, and transcripts.
//!
//! Most tests are one call to [`check`], whose notation is described in [`transcript`]. With
//! `TEST_SERVER` set to the path of a Redis or Valkey binary, tests run against that server instead,
//! which shows whether an expectation is right.

mod client;
pub mod disk;
mod http;
mod pattern;
mod reply;
mod server;
mod tests;
mod transcript;

use std::time::{Duration, Instant};

pub use client::Client;
pub use http::http_get;
pub use reply::Reply;
pub use server::{Server, Signal};

/// How long a test waits for anything. Only a failing test waits this long, so it is generous.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Runs a transcript on a new server.
#[track_caller]
pub fn check(transcript: &str) {
    Server::start().client().check(transcript);
}

/// Runs a transcript on a new server, over RESP3.
#[track_caller]
pub fn check_resp3(transcript: &str) {
    Server::start().client_resp3().check(transcript);
}

/// Polls until `condition` holds. `what` completes the sentence "gave up waiting until ...".
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    let mut pause = Duration::from_millis(1);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(20));
    }
}
