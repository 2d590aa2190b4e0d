//! JSON as Redis's `cjson` reads and writes it: strings are bytes, C's numbers are accepted, a NUL
//! ends the text, and errors name the token that was found.

use std::borrow::Cow;

use super::Builder;
use super::number::{parse_prefix, starts_with_word};

#[derive(Clone, Copy)]
pub struct Leniency {
    pub max_depth: usize,
    /// Whether to accept infinities, NaN, hexadecimal, a leading `+` and leading zeros.
    pub allows_odd_numbers: bool,
}

pub fn decode(text: &[u8], leniency: Leniency, builder: &mut impl Builder) -> Result<(), String> {
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err("JSON parser does not support UTF-16 or UTF-32".into());
    }
    let mut parser = Parser { text, at: 0, token_start: 0, leniency, builder };
    let first = parser.token();
    parser.value(first, 0)?;
    match parser.token() {
        Token::End => Ok(()),
        other => Err(parser.unexpected("the end", &other)),
    }
}

/// Appends a quoted string.
pub fn encode_string(out: &mut Vec<u8>, mut bytes: &[u8]) {
    out.push(b'"');
    while let Some(at) =
        bytes.iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'\\' | b'/' | 0x7f))
    {
        out.extend_from_slice(&bytes[..at]);
        match SHORT_ESCAPES.iter().find(|(_, byte)| *byte == bytes[at]) {
            Some(&(letter, _)) => out.extend([b'\\', letter]),
            None => out.extend(format!("\\u{:04x}", bytes[at]).bytes()),
        }
        bytes = &bytes[at + 1..];
    }
    out.extend_from_slice(bytes);
    out.push(b'"');
}

/// The letter after a backslash, and the byte that it stands for.
const SHORT_ESCAPES: [(u8, u8); 8] = [
    (b'"', b'"'),
    (b'\\', b'\\'),
    (b'/', b'/'),
    (b'b', 8),
    (b'f', 12),
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
];

enum Token<'a> {
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token<'_> {
    fn name(&self) -> &'static str {
        match self {
            Self::Mark(b'{') => "T_OBJ_BEGIN",
            Self::Mark(b'}') => "T_OBJ_END",
            Self::Mark(b'[') => "T_ARR_BEGIN",
            Self::Mark(b']') => "T_ARR_END",
            Self::Mark(b':') => "T_COLON",
            Self::Mark(_) => "T_COMMA",
            Self::String(_) => "T_STRING",
            Self::Number(_) => "T_NUMBER",
            Self::Boolean(_) => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(problem) => problem,
        }
    }
}

struct Parser<'a, B> {
    text: &'a [u8],
    at: usize,
    /// Where the last token began, or where it went wrong.
    token_start: usize,
    leniency: Leniency,
    builder: &'a mut B,
}

impl<'a, B: Builder> Parser<'a, B> {
    fn value(&mut self, token: Token, depth: usize) -> Result<(), String> {
        match token {
            Token::String(bytes) => self.builder.string(&bytes),
            Token::Number(number) => self.builder.number(number),
            Token::Boolean(value) => self.builder.boolean(value),
            Token::Null => self.builder.null(),
            Token::Mark(b'[') => self.container(b']', depth + 1)?,
            Token::Mark(b'{') => self.container(b'}', depth + 1)?,
            other => return Err(self.unexpected("value", &other)),
        }
        Ok(())
    }

    fn container(&mut self, closer: u8, depth: usize) -> Result<(), String> {
        if depth > self.leniency.max_depth || !self.builder.open() {
            return Err(format!(
                "Found too many nested data structures ({depth}) at character {}",
                self.at
            ));
        }
        let mut token = self.token();
        if matches!(token, Token::Mark(mark) if mark == closer) {
            return Ok(());
        }
        for position in 1.. {
            if closer == b']' {
                self.value(token, depth)?;
                self.builder.add_item(position);
            } else {
                self.entry(token, depth)?;
            }
            match self.token() {
                Token::Mark(b',') => token = self.token(),
                Token::Mark(mark) if mark == closer => break,
                other if closer == b']' => {
                    return Err(self.unexpected("comma or array end", &other));
                }
                other => return Err(self.unexpected("comma or object end", &other)),
            }
        }
        Ok(())
    }

    fn entry(&mut self, key: Token, depth: usize) -> Result<(), String> {
        let Token::String(key) = key else {
            return Err(self.unexpected("object key string", &key));
        };
        self.builder.string(&key);
        let value = match self.token() {
            Token::Mark(b':') => self.token(),
            other => return Err(self.unexpected("colon", &other)),
        };
        self.value(value, depth)?;
        self.builder.add_entry();
        Ok(())
    }

    fn unexpected(&self, expected: &str, found: &Token) -> String {
        format!(
            "Expected {expected} but found {} at character {}",
            found.name(),
            self.token_start + 1
        )
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token<'a> {
        self.at += self
            .rest()
            .iter()
            .take_while(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r'))
            .count();
        self.token_start = self.at;
        let (token, len) = match self.rest() {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => {
                return self
                    .string()
                    .map_or_else(|problem| self.invalid_here(problem), Token::String);
            }
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            rest => self.number(rest).map_or_else(
                |problem| (Token::Invalid(problem), 0),
                |(value, len)| (Token::Number(value), len),
            ),
        };
        self.at += len;
        token
    }

    fn invalid_here(&mut self, problem: &'static str) -> Token<'a> {
        self.token_start = self.at;
        Token::Invalid(problem)
    }

    fn number(&self, text: &[u8]) -> Result<(f64, usize), &'static str> {
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        let is_odd = text[0] == b'+'
            || matches!(unsigned, [b'0', b'0'..=b'9' | b'x' | b'X', ..])
            || starts_with_word(unsigned, "inf")
            || starts_with_word(unsigned, "nan");
        let is_refused = is_odd && !self.leniency.allows_odd_numbers;
        if !matches!(text[0], b'-' | b'0'..=b'9') && (!is_odd || is_refused) {
            return Err("invalid token");
        }
        parse_prefix(text).filter(|_| !is_refused).ok_or("invalid number")
    }

    fn string(&mut self) -> Result<Cow<'a, [u8]>, &'static str> {
        let mut unescaped = Vec::new();
        self.at += 1;
        loop {
            let rest = self.rest();
            let plain = &rest[..memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len())];
            self.at += plain.len();
            match self.rest() {
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(if unescaped.is_empty() {
                        plain.into()
                    } else {
                        [&unescaped, plain].concat().into()
                    });
                }
                [b'\\', b'u', ..] => {
                    let (character, len) =
                        unicode_escape(self.rest()).ok_or("invalid unicode escape code")?;
                    unescaped
                        .extend(plain.iter().chain(character.encode_utf8(&mut [0; 4]).as_bytes()));
                    self.at += len;
                }
                [b'\\', after @ ..] => {
                    let known =
                        SHORT_ESCAPES.iter().find(|(letter, _)| Some(letter) == after.first());
                    unescaped.extend(plain.iter().chain([&known.ok_or("invalid escape code")?.1]));
                    self.at += 2;
                }
                _ => return Err("unexpected end of string"),
            }
        }
    }
}

/// Reads `\uXXXX`, or a surrogate pair of them, and says how long it was.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    const ESCAPE_BYTES: usize = 6;
    let units = text.chunks_exact(ESCAPE_BYTES).map_while(|escape| {
        let mut unit = [0; 2];
        hex::decode_to_slice(escape.strip_prefix(b"\\u")?, &mut unit).ok()?;
        Some(u16::from_be_bytes(unit))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, character.len_utf16() * ESCAPE_BYTES))
}
