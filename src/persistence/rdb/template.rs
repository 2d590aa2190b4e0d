//! Hashes that share their field names, as Redis 8.10 writes them. They become ordinary hashes.
//!
//! ```text
//! in a file      template   ID │ name …
//!                hash       ID │ value │ value …          or   listpack of the ID and the values
//! in a payload   hash       names │ value │ value …       or   names │ listpack, as above
//!                names      0 │ listpack                  or   1 │ name …
//! ```
//!
//! A list of names starts with its length, which is also the number of values.

use std::collections::HashMap;
use std::rc::Rc;

use super::decode::Decoder;
use super::{Result, kind};
use crate::structures::listpack::Listpack;
use crate::value::hash::Hash;

type Names = Rc<[Vec<u8>]>;
/// By ID.
pub type Templates = HashMap<u64, Names>;

impl Decoder<'_> {
    pub(super) fn define_template(&mut self) -> Result {
        let (id, names) = (self.input.length()?, self.listed_names()?);
        let is_sound = !names.is_empty() && self.templates.insert(id, names).is_none();
        self.valid("a hash template", is_sound.then_some(()))
    }

    pub(super) fn templated_hash(&mut self, kind: u8) -> Result<Hash> {
        match kind {
            kind::TEMPLATE_AND_LISTPACK => {
                let (names, values) = (self.own_names()?, self.listpack()?);
                self.with_packed_values(&names, &values)
            }
            kind::LISTPACK_FOR_TEMPLATE => {
                let values = self.listpack()?;
                let id = values.iter().next().and_then(|id| id.as_int()?.try_into().ok());
                self.with_packed_values(&self.template(id)?, &values)
            }
            kind::TEMPLATE_AND_VALUES => {
                let names = self.own_names()?;
                self.with_next_values(&names)
            }
            _ => {
                let id = self.input.length()?;
                self.with_next_values(&self.template(Some(id))?)
            }
        }
    }

    fn template(&self, id: Option<u64>) -> Result<Names> {
        self.valid("the ID of a hash template", id.and_then(|id| self.templates.get(&id).cloned()))
    }

    fn own_names(&mut self) -> Result<Names> {
        match self.input.length()? {
            0 => Ok(self.listpack()?.iter().map(|name| name.to_vec()).collect()),
            1 => self.listed_names(),
            _ => self.valid("a hash template", None),
        }
    }

    fn listed_names(&mut self) -> Result<Names> {
        self.sequence(|this| this.input.string()).map(Names::from)
    }

    fn with_packed_values(&self, names: &[Vec<u8>], values: &Listpack) -> Result<Hash> {
        self.valid("a hash", (values.len() == 1 + names.len()).then_some(()))?;
        let mut hash = Hash::default();
        for (name, value) in names.iter().zip(values.iter().skip(1)) {
            self.add_field(&mut hash, name, &value.text(), None)?;
        }
        Ok(hash)
    }

    fn with_next_values(&mut self, names: &[Vec<u8>]) -> Result<Hash> {
        let (mut hash, mut value) = (Hash::default(), Vec::new());
        for name in names {
            self.input.string_into(&mut value)?;
            self.add_field(&mut hash, name, &value, None)?;
        }
        Ok(hash)
    }
}
