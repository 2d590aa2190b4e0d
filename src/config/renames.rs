//! `rename-command`, which is kept apart from the table: its lines add up, and it is never shown.
//!
//! A new name is often chosen to be unguessable, so no error message and no CONFIG GET repeats it.

use super::file::written;
use crate::protocol::words;

pub(super) const DIRECTIVE: &str = "rename-command";

#[derive(Clone)]
pub struct Rename {
    /// Both names are in lower case.
    pub from: Vec<u8>,
    /// Empty if the command is to have no name at all.
    pub to: Vec<u8>,
    /// The file and the line, for error messages.
    pub place: String,
}

impl Rename {
    /// A directive names one command. A variable, which is a single value, may name several.
    pub(super) fn parse(place: &str, args: &[Vec<u8>]) -> Result<Vec<Self>, &'static str> {
        const USAGE: &str = "'rename-command' takes a command and its new name, or \"\" for none";
        let words = match args {
            [value] => words::split(value).ok_or(USAGE)?,
            [_, _] => args.to_vec(),
            _ => return Err(USAGE),
        };
        let (pairs, []) = words.as_chunks() else { return Err(USAGE) };
        let rename = |[from, to]: &[Vec<u8>; 2]| Self {
            from: from.to_ascii_lowercase(),
            to: match &to[..] {
                // Quotes that no shell removed still mean "no name".
                b"\"\"" | b"''" => Vec::new(),
                name => name.to_ascii_lowercase(),
            },
            place: place.into(),
        };
        Ok(pairs.iter().map(rename).collect())
    }

    pub(super) fn is_among(&self, others: &[Self]) -> bool {
        others.iter().any(|other| (&other.from, &other.to) == (&self.from, &self.to))
    }

    pub(super) fn line(&self) -> Vec<u8> {
        [DIRECTIVE.into(), written(&self.from), written(&self.to)].join(&b' ')
    }
}
