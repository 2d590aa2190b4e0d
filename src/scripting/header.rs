//! The `#!` line of a script or a library, and the flags that scripts and functions declare.

use bitflags::bitflags;

use crate::engine::Flags;
use crate::protocol::{Error, Result, words};

const BAD_NAME: Error = Error::fixed(
    "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least one character long",
);

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1 << 0;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
        /// Every effect is undone if the script fails.
        const ROLLBACK = 1 << 5;
        /// Asks to hold only the shards of the script's keys, as every script does.
        const ALLOW_KEY_LOCKING = 1 << 6;
    }
}

impl ScriptFlags {
    /// Finds a flag by the name that scripts use, such as `no-writes`.
    pub fn parse(word: &[u8]) -> Option<Self> {
        Self::all()
            .iter()
            .zip(Self::all().words())
            .find(|(_, known)| known.as_bytes() == word)
            .map(|(flag, _)| flag)
    }

    pub fn words(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_lowercase().replace('_', "-"))
    }

    /// The flags of a command that would be admitted whenever this script is.
    #[inline]
    pub fn as_command_flags(self) -> Flags {
        let mut flags = Flags::empty();
        flags.set(Flags::WRITE, !self.contains(Self::NO_WRITES));
        flags.set(Flags::DENYOOM, !self.intersects(Self::NO_WRITES | Self::ALLOW_OOM));
        flags.set(Flags::STALE, self.contains(Self::ALLOW_STALE));
        flags
    }
}

/// A script for EVAL.
#[derive(Debug, PartialEq, Eq)]
pub struct ScriptSource<'a> {
    /// `None` without a `#!` line: such a script is checked one command at a time.
    pub flags: Option<ScriptFlags>,
    pub code: &'a [u8],
}

impl<'a> ScriptSource<'a> {
    pub fn parse(source: &'a [u8]) -> Result<Self> {
        if !source.starts_with(b"#!") {
            return Ok(Self { flags: None, code: source });
        }
        let (line, code) =
            split_first_line(source).ok_or(Error::fixed("ERR Invalid script shebang"))?;
        let words =
            words::split(line).ok_or(Error::fixed("ERR Invalid engine in script shebang"))?;
        if words[0] != b"#!lua" {
            return Err(Error::quoting("ERR Unexpected engine in script shebang: ", &words[0], ""));
        }
        let mut flags = ScriptFlags::empty();
        for option in &words[1..] {
            let list = option
                .strip_prefix(b"flags=")
                .ok_or_else(|| Error::quoting("ERR Unknown lua shebang option: ", option, ""))?;
            for word in list.split(|&byte| byte == b',').filter(|_| !list.is_empty()) {
                flags |= ScriptFlags::parse(word).ok_or_else(|| {
                    Error::quoting("ERR Unexpected flag in script shebang: ", word, "")
                })?;
            }
        }
        Ok(Self { flags: Some(flags), code })
    }
}

/// A library for FUNCTION LOAD.
#[derive(Debug, PartialEq, Eq)]
pub struct LibrarySource<'a> {
    pub name: String,
    pub code: &'a [u8],
}

impl<'a> LibrarySource<'a> {
    pub fn parse(source: &'a [u8]) -> Result<Self> {
        const INVALID: Error = Error::fixed("ERR Invalid library metadata");
        if !source.starts_with(b"#!") {
            return Err(Error::fixed("ERR Missing library metadata"));
        }
        let (line, code) = split_first_line(source).ok_or(INVALID)?;
        let words = words::split(line).ok_or(INVALID)?;
        let mut name = None;
        for option in &words[1..] {
            let Some((_, value)) =
                option.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="))
            else {
                return Err(Error::quoting("ERR Invalid metadata value given: ", option, ""));
            };
            if name.replace(value).is_some() {
                return Err(Error::fixed(
                    "ERR Invalid metadata value, name argument was given multiple times",
                ));
            }
        }
        let name = checked_name(name.ok_or(Error::fixed("ERR Library name was not given"))?)?;
        let engine = &words[0][2..];
        if !engine.eq_ignore_ascii_case(b"lua") {
            return Err(Error::quoting("ERR Engine '", engine, "' not found"));
        }
        Ok(Self { name, code })
    }
}

/// The name of a library or a function.
pub fn checked_name(name: &[u8]) -> Result<String> {
    let is_valid =
        !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_valid.then(|| String::from_utf8_lossy(name).into_owned()).ok_or(BAD_NAME)
}

/// The rest keeps the line break, so that line numbers stay true.
fn split_first_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b'\n', source).map(|end| source.split_at(end))
}
