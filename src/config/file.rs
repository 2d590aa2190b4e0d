//! The text of a config file or an ACL file, however an editor saved it.
//!
//! Values are bytes, so a legacy code page needs no decoding: in a comment it is skipped, and in
//! a password it stays as it is.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use parking_lot::Mutex;

use super::table::MB;
use crate::protocol::words::{first_word, quote};

const MAX_FILE_BYTES: u64 = 64 * MB;
const UTF8_BOM: &[u8] = "\u{feff}".as_bytes();

pub fn read_text(path: &Path) -> io::Result<Vec<u8>> {
    read_text_from(File::open(path)?)
}

/// Reads to the end, turning UTF-16 into UTF-8 and dropping a byte-order mark.
pub(super) fn read_text_from(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 64 MB"));
    }
    let mut text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ => bytes,
    };
    if text.starts_with(UTF8_BOM) {
        text.drain(..UTF8_BOM.len());
    }
    if text.contains(&0) {
        return Err(not_text());
    }
    Ok(text)
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<Vec<u8>> {
    let (pairs, []) = bytes.as_chunks() else { return Err(not_text()) };
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.map(String::into_bytes).map_err(|_| not_text())
}

fn not_text() -> io::Error {
    io::Error::other("it is not text in UTF-8 or UTF-16")
}

/// Splits at LF, CRLF and CR.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n').flat_map(|line| {
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r')
    })
}

pub(super) struct Line<'a> {
    /// The directive and its arguments. None on a blank line or a comment.
    pub words: Vec<Vec<u8>>,
    /// From the `#` to the end of the line.
    pub comment: &'a [u8],
}

impl<'a> Line<'a> {
    pub fn parse(line: &'a [u8]) -> Result<Self, &'static str> {
        // Joining files with `cat` leaves byte-order marks at the starts of lines.
        let (mut words, mut rest) = (Vec::new(), line.strip_prefix(UTF8_BOM).unwrap_or(line));
        loop {
            rest = rest.trim_ascii_start();
            if rest.is_empty() || starts_comment(&words, rest) {
                return Ok(Self { words, comment: rest });
            }
            let (word, after) = first_word(rest).ok_or("unbalanced quotes")?;
            words.push(word);
            rest = after;
        }
    }
}

/// Whether `rest`, which follows `words`, is a comment and not a password that starts with `#`.
fn starts_comment(words: &[Vec<u8>], rest: &[u8]) -> bool {
    match (words, rest) {
        ([_directive], _) => false,
        // In ACL rules `#` introduces a hash. A mistyped one must not hide the rules after it.
        ([directive, ..], [b'#', next, ..]) if directive.eq_ignore_ascii_case(b"user") => {
            !next.is_ascii_alphanumeric()
        }
        _ => rest.starts_with(b"#"),
    }
}

/// A word as a config file must spell it to read it back: in quotes, unless it is plain.
pub fn written(word: &[u8]) -> Vec<u8> {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\'');
    if !word.is_empty() && word.iter().all(is_plain) { word.into() } else { quote(word).into() }
}

/// Gives a file new content, so that a crash leaves either all of it or none.
///
/// `content` is called under a lock, so of two racing writers the later has the newer state.
pub fn replace(path: &Path, content: impl FnOnce() -> io::Result<Vec<u8>>) -> io::Result<()> {
    static WRITER: Mutex<()> = Mutex::new(());
    let _only_writer = WRITER.lock();
    let content = content()?;
    // A symbolic link stays one: its target is what gets replaced.
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let temporary =
        path.with_added_extension(format!("{}.tmp", &crate::identity::random_id()[..8]));
    let write = || {
        // It may hold passwords, so nobody else can read it unless they could read the old one.
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&temporary)?;
        if let Ok(metadata) = fs::metadata(&path) {
            file.set_permissions(metadata.permissions())?;
        }
        file.write_all(&content)?;
        file.sync_all()?;
        fs::rename(&temporary, &path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&temporary))?;
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}
