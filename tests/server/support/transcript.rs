//! Transcripts: commands and the replies that they should get, one to a line.
//!
//! ```text
//! # A comment.
//! RPUSH l a "b c"                 no arrow: any reply but an error
//! LRANGE l 0 -1 -> ["a", "b c"]   see `pattern` for the notation
//! BLPOP other 0 &                 sent, with the reply left for later
//! -> ["other", "x"]               the next reply or push
//! ```
//!
//! Arguments are quoted as bulk strings are in patterns. An expected reply continues on the next
//! line while that line is indented further than its command.

use super::pattern::{Pattern, Scanner};
use super::{Client, Reply, eventually};

impl Client {
    /// Runs a transcript, and fails at the first reply that differs.
    #[track_caller]
    pub fn check(&mut self, transcript: &str) {
        for step in steps(transcript) {
            let (mut words, expected) = split(&step);
            let deferred = expected.is_none() && words.pop_if(|word| word == b"&").is_some();
            if !words.is_empty() {
                self.send_args(&words);
            }
            if deferred {
                continue;
            }
            let reply = match self.try_receive() {
                Ok(reply) => reply,
                Err(error) => panic!("\n   step: {step}\nno reply: {error}\n"),
            };
            let holds = expected.map_or(!reply.is_error(), |expected| reply.matches(expected));
            assert!(holds, "\nstep: {step}\n got: {reply}\n");
        }
    }

    /// Repeats the command of one `COMMAND -> reply` step until it gets that reply.
    #[track_caller]
    pub fn eventually(&mut self, step: &str) {
        let (words, expected) = split(step);
        let expected = Pattern::parse(expected.expect("a step with an arrow"));
        eventually(step, || expected.matches(&self.call_args(&words)));
    }
}

impl Reply {
    #[track_caller]
    pub fn matches(&self, pattern: &str) -> bool {
        Pattern::parse(pattern).matches(self)
    }

    #[track_caller]
    pub fn check(&self, pattern: &str) {
        assert!(self.matches(pattern), "\nexpected: {pattern}\n     got: {self}\n");
    }
}

fn steps(transcript: &str) -> Vec<String> {
    let mut steps: Vec<(usize, String)> = Vec::new();
    for (number, line) in transcript.lines().enumerate() {
        let text = line.trim();
        if text.is_empty() || text.starts_with('#') {
            continue;
        }
        // The line that opens the string literal has no indentation to compare with.
        let indent = if number == 0 { usize::MAX } else { line.len() - line.trim_start().len() };
        match steps.last_mut() {
            Some((opened_at, step)) if indent > *opened_at || text.starts_with([']', '}']) => {
                step.push(' ');
                step.push_str(text);
            }
            _ => steps.push((indent, text.into())),
        }
    }
    steps.into_iter().map(|(_, step)| step).collect()
}

/// A step's arguments, and what follows its arrow.
pub(super) fn split(step: &str) -> (Vec<Vec<u8>>, Option<&str>) {
    let (mut scanner, mut words) = (Scanner(step), Vec::new());
    while !scanner.is_done() {
        if scanner.eat("-> ") {
            return (words, Some(scanner.0));
        }
        words.push(scanner.quoted().unwrap_or_else(|| scanner.until(char::is_whitespace).into()));
    }
    (words, None)
}
