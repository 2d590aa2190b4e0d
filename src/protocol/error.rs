//! Error replies. Clients match on these texts, so they are Redis's, to the letter.
//!
//! Errors that several command families share are named here. A family's own errors are
//! constants at the top of that family's file.

use std::borrow::Cow;
use std::fmt;

pub type Result<T = ()> = std::result::Result<T, Error>;

/// An error reply: an upper-case code, a space and a message.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NOT_POSITIVE: Self = Self::fixed("ERR value is out of range, must be positive");
    pub const OUT_OF_RANGE: Self = Self::fixed("ERR value is out of range");
    pub const INDEX_OUT_OF_RANGE: Self = Self::fixed("ERR index out of range");
    pub const DB_OUT_OF_RANGE: Self = Self::fixed("ERR DB index is out of range");
    pub const OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");
    pub const TIMEOUT_NEGATIVE: Self = Self::fixed("ERR timeout is negative");
    pub const TIMEOUT_OUT_OF_RANGE: Self = Self::fixed("ERR timeout is out of range");
    pub const NO_AUTH: Self = Self::fixed("NOAUTH Authentication required.");
    pub const OUT_OF_MEMORY: Self =
        Self::fixed("OOM command not allowed when used memory > 'maxmemory'.");
    pub const LOADING: Self = Self::fixed("LOADING Redis is loading the dataset in memory");
    pub const READ_ONLY: Self =
        Self::fixed("READONLY You can't write against a read only replica.");

    /// An error whose whole text, code included, is a constant.
    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    /// An error whose whole text, code included, is built at run time.
    pub fn new(text: impl Into<Vec<u8>>) -> Self {
        Self(Cow::Owned(text.into()))
    }

    /// An error with the generic `ERR` code.
    pub fn other(message: impl fmt::Display) -> Self {
        Self::new(format!("ERR {message}"))
    }

    /// An error that quotes a client's bytes, which need not be UTF-8.
    pub fn quoting(before: &str, quoted: &[u8], after: &str) -> Self {
        Self::new([before.as_bytes(), quoted, after.as_bytes()].concat())
    }

    /// What EXEC answers when this error keeps its whole transaction from taking effect.
    pub fn aborting_transaction(&self) -> Self {
        let cause = self.text().strip_prefix(b"ERR ").unwrap_or(self.text());
        Self::quoting("EXECABORT Transaction discarded because of: ", cause, "")
    }

    pub fn arity(command: &str) -> Self {
        Self::other(format_args!("wrong number of arguments for '{command}' command"))
    }

    /// For a subcommand whose options make no sense.
    pub fn subcommand_syntax(args: super::Args) -> Self {
        let advice = format!("'. Try {} HELP.", String::from_utf8_lossy(args[0]).to_uppercase());
        Self::quoting("ERR unknown subcommand or wrong number of arguments for '", args[1], &advice)
    }

    pub fn invalid_expiry(command: &str) -> Self {
        Self::other(format_args!("invalid expire time in '{command}' command"))
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "-{}", self.0.escape_ascii())
    }
}

impl std::error::Error for Error {}
