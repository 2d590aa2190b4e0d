//! Replies as they came off the wire, in either protocol version.

use std::fmt;
use std::io::{self, BufRead};

use redis_protocol::resp3::decode::complete::decode;
use redis_protocol::resp3::types::OwnedFrame;

/// One reply. It prints in the notation of transcripts.
#[derive(Clone, PartialEq)]
pub enum Reply {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    /// RESP3's null, or RESP2's null bulk string.
    Nil,
    /// RESP2's null array.
    NilArray,
    Double(f64),
    Boolean(bool),
    BigNumber(String),
    Verbatim(Vec<u8>),
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
}

impl Reply {
    /// Reads one reply, skipping attributes.
    ///
    /// redis-protocol decodes the scalars. Aggregates are walked here, because its maps and sets
    /// lose order and duplicates, which are exactly what a test should see.
    pub fn read(input: &mut impl BufRead) -> io::Result<Reply> {
        let mut frame = Vec::new();
        input.read_until(b'\n', &mut frame)?;
        let Some([kind, header @ ..]) = frame.strip_suffix(b"\r\n") else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let count =
            || -> io::Result<usize> { lossy(header).parse().map_err(|_| malformed(header)) };
        Ok(match (kind, header) {
            (b'$', b"-1") => Reply::Nil,
            (b'*', b"-1") => Reply::NilArray,
            (b'-', _) => Reply::Error(lossy(header)),
            (b'*', _) => Reply::Array(Self::read_many(input, count()?)?),
            (b'~', _) => Reply::Set(Self::read_many(input, count()?)?),
            (b'>', _) => Reply::Push(Self::read_many(input, count()?)?),
            (b'%', _) => Reply::Map(paired(&Self::read_many(input, 2 * count()?)?)),
            (b'|', _) => {
                Self::read_many(input, 2 * count()?)?;
                Self::read(input)?
            }
            (b'$' | b'=' | b'!', _) => {
                let (start, length) = (frame.len(), count()?);
                frame.resize(start + length + 2, 0);
                input.read_exact(&mut frame[start..])?;
                Self::scalar(&frame)?
            }
            _ => Self::scalar(&frame)?,
        })
    }

    fn read_many(input: &mut impl BufRead, count: usize) -> io::Result<Vec<Reply>> {
        (0..count).map(|_| Self::read(input)).collect()
    }

    fn scalar(frame: &[u8]) -> io::Result<Reply> {
        let decoded = decode(frame).ok().flatten().filter(|_| frame.ends_with(b"\r\n"));
        Ok(match decoded.ok_or_else(|| malformed(frame))?.0 {
            OwnedFrame::SimpleString { data, .. } => Reply::Status(lossy(&data)),
            OwnedFrame::BlobError { data, .. } => Reply::Error(lossy(&data)),
            OwnedFrame::Number { data, .. } => Reply::Integer(data),
            OwnedFrame::BlobString { data, .. } => Reply::Bulk(data),
            OwnedFrame::Null => Reply::Nil,
            OwnedFrame::Double { data, .. } => Reply::Double(data),
            OwnedFrame::Boolean { data, .. } => Reply::Boolean(data),
            OwnedFrame::BigNumber { data, .. } => Reply::BigNumber(lossy(&data)),
            OwnedFrame::VerbatimString { data, .. } => Reply::Verbatim(data),
            _ => return Err(malformed(frame)),
        })
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Reply::Nil | Reply::NilArray)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Reply::Error(_))
    }

    /// An integer, or a string that holds one.
    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Reply::Integer(value) => *value,
            _ => self.text().parse().unwrap_or_else(|_| panic!("{self} is not an integer")),
        }
    }

    /// The content of any kind of string, errors included.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Reply::Bulk(bytes) | Reply::Verbatim(bytes) => bytes,
            Reply::Status(text) | Reply::Error(text) | Reply::BigNumber(text) => text.as_bytes(),
            _ => panic!("{self} is not a string"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        lossy(self.bytes())
    }

    #[track_caller]
    pub fn items(&self) -> &[Reply] {
        match self {
            Reply::Array(items) | Reply::Set(items) | Reply::Push(items) => items,
            _ => panic!("{self} is not a sequence"),
        }
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Reply::text).collect()
    }

    /// The entries of a map, or of the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn pairs(&self) -> Vec<(Reply, Reply)> {
        match self {
            Reply::Map(pairs) => pairs.clone(),
            _ => paired(self.items()),
        }
    }

    /// The value under `name` in [`Reply::pairs`].
    #[track_caller]
    pub fn field(&self, name: &str) -> Reply {
        let found = self.pairs().into_iter().find(|(key, _)| key.bytes() == name.as_bytes());
        found.unwrap_or_else(|| panic!("{self} has no field {name}")).1
    }
}

fn paired(items: &[Reply]) -> Vec<(Reply, Reply)> {
    items.chunks_exact(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect()
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn malformed(bytes: &[u8]) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("not RESP: {}", bytes.escape_ascii()))
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Reply::Status(text) => write!(f, "+{text:?}"),
            Reply::Error(text) => write!(f, "-{text:?}"),
            Reply::Integer(value) => write!(f, "{value}"),
            Reply::Bulk(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
            Reply::Nil => f.write_str("nil"),
            Reply::NilArray => f.write_str("nil-array"),
            Reply::Double(value) => write!(f, "{value:?}"),
            Reply::Boolean(value) => write!(f, "{value}"),
            Reply::BigNumber(digits) => write!(f, "big{digits:?}"),
            Reply::Verbatim(bytes) => write!(f, "verbatim\"{}\"", bytes.escape_ascii()),
            Reply::Array(items) => write!(f, "{items:?}"),
            Reply::Set(items) => write!(f, "set{items:?}"),
            Reply::Push(items) => write!(f, "push{items:?}"),
            Reply::Map(pairs) => f.debug_map().entries(pairs.iter().map(|(k, v)| (k, v))).finish(),
        }
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
