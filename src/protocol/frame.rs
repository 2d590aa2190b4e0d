//! A reply held as a value, for work that ends after its command has returned.

use super::Reply;

#[derive(Debug)]
pub enum Frame {
    Simple(&'static str),
    Integer(i64),
    BulkOrNull(Option<Vec<u8>>),
    Array(Vec<Frame>),
}

impl Frame {
    pub const OK: Self = Self::Simple("OK");

    pub fn write(&self, out: &mut dyn Reply) {
        match self {
            Self::Simple(text) => out.simple(text.as_bytes()),
            Self::Integer(value) => out.integer(*value),
            Self::BulkOrNull(bytes) => out.bulk_or_null(bytes.as_deref()),
            Self::Array(items) => {
                out.array(items.len());
                items.iter().for_each(|item| item.write(out));
            }
        }
    }
}
