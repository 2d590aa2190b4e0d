//! Where in a replication history a file's data stands, so that a restart needs no full sync.
//!
//! A snapshot has it in Redis's own fields. The log has no such place, so a clean stop ends it with
//! an annotation, which Redis and Valkey skip:
//!
//! ```text
//! #REPL:<id>:<offset>:<database>:<bytes of the log before this line>\r\n
//! ```
//!
//! That counts only while it is the log's last record and the size fits. So it is void as soon as any
//! server appends to the log, or somebody edits it.

use crate::engine::{Ctx, Engine};
use crate::protocol::number::parse_i64;

const ID: &str = "repl-id";
const OFFSET: &str = "repl-offset";
/// The snapshot's field for the database that the stream has selected at its instant.
pub const STREAM_DB: &str = "repl-stream-db";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: String,
    pub offset: u64,
    /// The database that the stream has selected there.
    pub db: usize,
}

/// Whoever keeps the replication history. Calls that matter come with every turn held.
pub trait Historian {
    /// Where the data stands, if that is known exactly.
    fn position(&self, engine: &Engine) -> Option<Position>;

    /// Takes up the position of the data loaded at start-up, less some expired keys by database.
    fn resume(&self, ctx: &Ctx, position: Position, dropped: &[(usize, Box<[u8]>)]);

    /// Hears that the data has been replaced behind the history's back.
    fn note_drift(&self);
}

impl Position {
    pub(super) fn fields(&self) -> [(&'static str, String); 3] {
        let Self { id, offset, db } = self;
        [(STREAM_DB, db.to_string()), (ID, id.clone()), (OFFSET, offset.to_string())]
    }

    pub(super) fn from_fields<'a>(field: impl Fn(&str) -> Option<&'a [u8]>) -> Option<Self> {
        Self::parse(field(ID)?, field(OFFSET)?, field(STREAM_DB)?)
    }

    pub(super) fn annotation(&self, log_bytes: u64) -> String {
        format!("#REPL:{}:{}:{}:{log_bytes}\r\n", self.id, self.offset, self.db)
    }

    pub(super) fn from_annotation(line: &[u8], log_bytes: u64) -> Option<Self> {
        let words =
            line.strip_prefix(b"#REPL:")?.strip_suffix(b"\r\n")?.split(|&byte| byte == b':');
        let [id, offset, db, stated_bytes] = words.collect::<Vec<_>>()[..] else { return None };
        Self::parse(id, offset, db).filter(|_| number(stated_bytes) == Some(log_bytes))
    }

    fn parse(id: &[u8], offset: &[u8], db: &[u8]) -> Option<Self> {
        let is_id = id.len() == 40 && id.iter().all(u8::is_ascii_alphanumeric);
        let id = is_id.then(|| String::from_utf8_lossy(id).into())?;
        Some(Self { id, offset: number(offset)?, db: number(db)? as usize })
    }
}

fn number(text: &[u8]) -> Option<u64> {
    parse_i64(text)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_annotation_counts_only_whole_and_in_its_place() {
        let position = Position { id: "a".repeat(40), offset: 1234, db: 5 };
        let line = position.annotation(99);
        assert_eq!(Position::from_annotation(line.as_bytes(), 99), Some(position));
        assert_eq!(Position::from_annotation(line.as_bytes(), 98), None);
        for (from, to) in [("aa", "a"), ("1234", "-1"), (":5", ""), ("\r\n", ""), ("REPL", "TS")] {
            assert_eq!(Position::from_annotation(line.replacen(from, to, 1).as_bytes(), 99), None);
        }
    }

    #[test]
    fn a_snapshot_needs_all_three_fields() {
        let position = Position { id: "a".repeat(40), offset: 0, db: 0 };
        let fields = position.fields();
        for missing in [ID, OFFSET, STREAM_DB, "none"] {
            let found = Position::from_fields(|name| {
                let field = fields.iter().find(|(other, _)| *other == name && name != missing);
                field.map(|(_, value)| value.as_bytes())
            });
            assert_eq!(found, Some(position.clone()).filter(|_| missing == "none"));
        }
    }
}
