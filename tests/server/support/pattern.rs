//! Expected replies.
//!
//! | Notation | Matches |
//! |---|---|
//! | `OK`, `+"two words"` | a status |
//! | `"text\r\n\x00"`, `'raw "text"'` | a bulk string |
//! | `-"ERR syntax error"`, `-"WRONGTYPE..."` | an error; `...` stands for any text |
//! | `like"id=... name=a ..."` | any kind of string but an error; `...` stands for any text |
//! | `5`, `90..100` | an integer; one in a range, both ends included |
//! | `1.5`, `2.0`, `inf`, `true`, `big"12"`, `verbatim"text"` | RESP3's scalars |
//! | `nil`, `nil-array` | any null; only RESP2's null array |
//! | `[a, b]`, `push[a, b]` | an array or a push, in order |
//! | `set[a, b]`, `unordered[a, b]` | in any order: a RESP3 set; an array or a set |
//! | `{k: v}`, `pairs{k: v}` | in any order: a RESP3 map; a map or RESP2's flat array |
//! | `_`, `a \| b` | anything; either |
//! | `[a, ...]`, `{k: v, ...}` | a collection that may hold more |
//!
//! A whole reply that is a status or an error needs no quotes: `-ERR syntax error`, `+two words`.

use std::ops::RangeInclusive;

use super::Reply;

pub enum Pattern {
    Anything,
    AnyNil,
    Exactly(Reply),
    Between(RangeInclusive<i64>),
    ErrorLike(String),
    TextLike(String),
    Either(Box<Pattern>, Box<Pattern>),
    /// In a map, each item is an array of a key and its value.
    Collection {
        shape: Shape,
        items: Vec<Pattern>,
        open_ended: bool,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Array,
    Push,
    Set,
    Unordered,
    Map,
    Pairs,
}

impl Pattern {
    #[track_caller]
    pub fn parse(text: &str) -> Pattern {
        let text = text.trim();
        match text.as_bytes() {
            [b'-', b'A'..=b'Z' | b'.', ..] => return Pattern::ErrorLike(text[1..].into()),
            [b'+', next, ..] if *next != b'"' => return status(&text[1..]),
            _ => {}
        }
        let mut scanner = Scanner(text);
        let pattern = scanner.pattern();
        assert!(scanner.is_done(), "unexpected `{}` in `{text}`", scanner.0);
        pattern
    }

    pub fn matches(&self, reply: &Reply) -> bool {
        match (self, reply) {
            (Pattern::Anything, _) => true,
            (Pattern::AnyNil, _) => reply.is_nil(),
            (Pattern::Exactly(expected), _) => expected.to_string() == reply.to_string(),
            (Pattern::Between(range), Reply::Integer(value)) => range.contains(value),
            (Pattern::ErrorLike(shape), Reply::Error(text)) => is_like(shape, text),
            (Pattern::TextLike(shape), Reply::Bulk(_) | Reply::Status(_) | Reply::Verbatim(_)) => {
                is_like(shape, &reply.text())
            }
            (Pattern::Either(one, other), _) => one.matches(reply) || other.matches(reply),
            (Pattern::Collection { shape, items, open_ended }, _) => {
                let Some(found) = shape.items_of(reply) else { return false };
                if found.len() < items.len() || (found.len() > items.len() && !open_ended) {
                    return false;
                }
                match shape {
                    Shape::Array | Shape::Push => {
                        items.iter().zip(&found).all(|(p, r)| p.matches(r))
                    }
                    _ => match_in_any_order(items, &found.iter().collect::<Vec<_>>()),
                }
            }
            _ => false,
        }
    }
}

impl Shape {
    fn items_of(self, reply: &Reply) -> Option<Vec<Reply>> {
        let entries = || reply.pairs().into_iter().map(|(k, v)| Reply::Array(vec![k, v])).collect();
        match (self, reply) {
            (Shape::Array | Shape::Unordered, Reply::Array(items))
            | (Shape::Set | Shape::Unordered, Reply::Set(items))
            | (Shape::Push, Reply::Push(items)) => Some(items.clone()),
            (Shape::Map | Shape::Pairs, Reply::Map(_)) => Some(entries()),
            (Shape::Pairs, Reply::Array(items)) if items.len() % 2 == 0 => Some(entries()),
            _ => None,
        }
    }
}

/// Backtracks, since a wildcard may take the reply that a later pattern needs.
fn match_in_any_order(patterns: &[Pattern], replies: &[&Reply]) -> bool {
    let Some((first, rest)) = patterns.split_first() else { return true };
    (0..replies.len()).any(|i| {
        first.matches(replies[i])
            && match_in_any_order(rest, &[&replies[..i], &replies[i + 1..]].concat())
    })
}

fn is_like(shape: &str, text: &str) -> bool {
    let Some((start, rest)) = shape.split_once("...") else { return shape == text };
    text.strip_prefix(start).is_some_and(|tail| {
        (0..=tail.len()).filter_map(|i| tail.get(i..)).any(|tail| is_like(rest, tail))
    })
}

fn status(text: &str) -> Pattern {
    Pattern::Exactly(Reply::Status(text.into()))
}

/// The text that is still to be read, of a pattern or of a command.
pub struct Scanner<'a>(pub &'a str);

impl<'a> Scanner<'a> {
    pub fn is_done(&self) -> bool {
        self.0.trim_start().is_empty()
    }

    pub fn eat(&mut self, token: &str) -> bool {
        self.0 = self.0.trim_start();
        self.0.strip_prefix(token).map(|rest| self.0 = rest).is_some()
    }

    pub fn until(&mut self, ends: impl Fn(char) -> bool) -> &'a str {
        let text = self.0.trim_start();
        let taken;
        (taken, self.0) = text.split_at(text.find(ends).unwrap_or(text.len()));
        taken
    }

    /// A string in double quotes, with escapes, or in single quotes, without.
    pub fn quoted(&mut self) -> Option<Vec<u8>> {
        if self.eat("'") {
            let raw;
            (raw, self.0) = self.0.split_once('\'').expect("a closing quote");
            return Some(raw.into());
        }
        if !self.eat("\"") {
            return None;
        }
        let (mut content, mut rest) = (Vec::new(), self.0.as_bytes());
        loop {
            let (byte, width) = match rest {
                [] => panic!("no closing quote in `{}`", self.0),
                [b'"', ..] => break,
                [b'\\', b'x', digits @ ..] => {
                    (hex::decode(&digits[..2]).expect("hex digits")[0], 4)
                }
                [b'\\', b'n', ..] => (b'\n', 2),
                [b'\\', b'r', ..] => (b'\r', 2),
                [b'\\', b't', ..] => (b'\t', 2),
                [b'\\', byte, ..] => (*byte, 2),
                [byte, ..] => (*byte, 1),
            };
            content.push(byte);
            rest = &rest[width..];
        }
        self.0 = &self.0[self.0.len() - rest.len() + 1..];
        Some(content)
    }

    fn pattern(&mut self) -> Pattern {
        let first = self.alternative();
        if self.eat("|") { Pattern::Either(first.into(), self.pattern().into()) } else { first }
    }

    fn alternative(&mut self) -> Pattern {
        let word = self.until(|c| c.is_whitespace() || "\"'[]{},:|".contains(c));
        if let Some(bytes) = self.quoted() {
            let text = String::from_utf8_lossy(&bytes).into_owned();
            return match word {
                "" => Pattern::Exactly(Reply::Bulk(bytes)),
                "+" => status(&text),
                "-" => Pattern::ErrorLike(text),
                "like" => Pattern::TextLike(text),
                "big" => Pattern::Exactly(Reply::BigNumber(text)),
                "verbatim" => Pattern::Exactly(Reply::Verbatim(bytes)),
                _ => panic!("unknown kind of string `{word}`"),
            };
        }
        match word {
            "" if self.eat("[") => self.collection(Shape::Array),
            "" if self.eat("{") => self.collection(Shape::Map),
            "push" if self.eat("[") => self.collection(Shape::Push),
            "set" if self.eat("[") => self.collection(Shape::Set),
            "unordered" if self.eat("[") => self.collection(Shape::Unordered),
            "pairs" if self.eat("{") => self.collection(Shape::Pairs),
            "" => panic!("expected a pattern at `{}`", self.0),
            "_" => Pattern::Anything,
            "nil" => Pattern::AnyNil,
            "nil-array" => Pattern::Exactly(Reply::NilArray),
            "true" | "false" => Pattern::Exactly(Reply::Boolean(word == "true")),
            _ => number(word).unwrap_or_else(|| status(word)),
        }
    }

    fn collection(&mut self, shape: Shape) -> Pattern {
        let keyed = matches!(shape, Shape::Map | Shape::Pairs);
        let (mut items, mut open_ended) = (Vec::new(), false);
        while !self.eat(if keyed { "}" } else { "]" }) {
            if self.eat("...") {
                open_ended = true;
            } else if keyed {
                let key = self.pattern();
                assert!(self.eat(":"), "expected a colon at `{}`", self.0);
                let entry = vec![key, self.pattern()];
                items.push(Pattern::Collection {
                    shape: Shape::Array,
                    items: entry,
                    open_ended: false,
                });
            } else {
                items.push(self.pattern());
            }
            self.eat(",");
        }
        Pattern::Collection { shape, items, open_ended }
    }
}

fn number(word: &str) -> Option<Pattern> {
    if let Some((low, high)) = word.split_once("..") {
        return Some(Pattern::Between(low.parse().ok()?..=high.parse().ok()?));
    }
    let reply = word.parse().map(Reply::Integer).or_else(|_| word.parse().map(Reply::Double));
    reply.ok().map(Pattern::Exactly)
}
