//! JSON as Redis's `cjson` reads and writes it: strings are bytes, C's numbers are accepted, a NUL
//! ends the text, and errors name the token that was found.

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
    parser.value(0)?;
    match parser.token() {
        Token::End => Ok(()),
        other => Err(parser.complaint("the end", &other)),
    }
}

/// Appends a quoted string.
#[inline]
pub fn encode_string(out: &mut Vec<u8>, mut bytes: &[u8]) {
    out.push(b'"');
    while let Some(at) = bytes.iter().position(|&byte| NEEDS_ESCAPE[usize::from(byte)]) {
        out.extend_from_slice(&bytes[..at]);
        encode_escape(out, bytes[at]);
        bytes = &bytes[at + 1..];
    }
    out.extend_from_slice(bytes);
    out.push(b'"');
}

static NEEDS_ESCAPE: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0;
    while byte < table.len() {
        table[byte] = matches!(byte as u8, ..b' ' | b'"' | b'\\' | b'/' | 0x7f);
        byte += 1;
    }
    table
};

#[inline(never)]
fn encode_escape(out: &mut Vec<u8>, special: u8) {
    match SHORT_ESCAPES.iter().find(|(_, byte)| *byte == special) {
        Some(&(letter, _)) => out.extend([b'\\', letter]),
        None => {
            let mut escape = *br"\u00..";
            hex::encode_to_slice([special], &mut escape[4..]).expect("two digits for a byte");
            out.extend(escape);
        }
    }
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

enum Token {
    Mark(u8),
    String(Vec<u8>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token {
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
    #[inline]
    fn value(&mut self, depth: usize) -> Result<(), String> {
        if self.takes_plain_string() {
            return Ok(());
        }
        match self.token() {
            Token::String(bytes) => self.builder.string(&bytes),
            Token::Number(number) => self.builder.number(number),
            Token::Boolean(value) => self.builder.boolean(value),
            Token::Null => self.builder.null(),
            Token::Mark(b'[') => self.container(b']', depth + 1)?,
            Token::Mark(b'{') => self.container(b'}', depth + 1)?,
            other => return Err(self.complaint("value", &other)),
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
        if self.takes(closer) {
            self.builder.close();
            return Ok(());
        }
        for position in 1.. {
            if closer == b']' {
                self.value(depth)?;
                self.builder.add_item(position);
            } else {
                self.entry(depth)?;
            }
            if self.takes(b',') {
                continue;
            }
            if self.takes(closer) {
                break;
            }
            let is_array = closer == b']';
            return Err(self.unexpected(if is_array {
                "comma or array end"
            } else {
                "comma or object end"
            }));
        }
        self.builder.close();
        Ok(())
    }

    #[inline]
    fn entry(&mut self, depth: usize) -> Result<(), String> {
        if !self.takes_plain_string() {
            match self.token() {
                Token::String(key) => self.builder.string(&key),
                other => return Err(self.complaint("object key string", &other)),
            }
        }
        if !self.takes(b':') {
            return Err(self.unexpected("colon"));
        }
        self.value(depth)?;
        self.builder.add_entry();
        Ok(())
    }

    /// Reads a mark, if that is what comes next.
    #[inline]
    fn takes(&mut self, mark: u8) -> bool {
        let is_next = self.text.get(self.at) == Some(&mark) || self.after_space() == Some(mark);
        self.at += usize::from(is_next);
        is_next
    }

    /// Reads and builds a string without escapes, if that is what comes next. Most tokens are such.
    #[inline]
    fn takes_plain_string(&mut self) -> bool {
        let start = self.at;
        if self.takes(b'"') {
            let plain = self.plain_text();
            if self.text.get(self.at) == Some(&b'"') {
                self.at += 1;
                self.builder.string(plain);
                return true;
            }
        }
        self.at = start;
        false
    }

    /// Skips white space, and returns the byte after it.
    #[inline]
    fn after_space(&mut self) -> Option<u8> {
        while let Some(b' ' | b'\t' | b'\n' | b'\r') = self.text.get(self.at) {
            self.at += 1;
        }
        self.text.get(self.at).copied()
    }

    #[cold]
    fn unexpected(&mut self, expected: &str) -> String {
        let found = self.token();
        self.complaint(expected, &found)
    }

    #[cold]
    fn complaint(&self, expected: &str, found: &Token) -> String {
        format!(
            "Expected {expected} but found {} at character {}",
            found.name(),
            self.token_start + 1
        )
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token {
        self.after_space();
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

    fn invalid_here(&mut self, problem: &'static str) -> Token {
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

    /// Reads up to the end of a string, or to an escape.
    #[inline]
    fn plain_text(&mut self) -> &'a [u8] {
        let rest = self.rest();
        let plain = &rest[..memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len())];
        self.at += plain.len();
        plain
    }

    fn string(&mut self) -> Result<Vec<u8>, &'static str> {
        let mut unescaped = Vec::new();
        self.at += 1;
        loop {
            unescaped.extend_from_slice(self.plain_text());
            match self.rest() {
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(unescaped);
                }
                [b'\\', b'u', ..] => {
                    let (character, len) =
                        unicode_escape(self.rest()).ok_or("invalid unicode escape code")?;
                    unescaped.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.at += len;
                }
                [b'\\', after @ ..] => {
                    let known =
                        SHORT_ESCAPES.iter().find(|(letter, _)| Some(letter) == after.first());
                    unescaped.push(known.ok_or("invalid escape code")?.1);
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
