//! The count of SRANDMEMBER, HRANDFIELD and ZRANDMEMBER: positive for distinct members, and
//! negative to allow repeats.

use std::iter;

use hashbrown::HashSet;

use crate::engine::kit::*;
use crate::structures::listpack::Element;

/// A sample of at least this fraction of a collection is taken from a list of all its members.
/// A smaller one is drawn member by member, and then few draws are wasted on repeats.
const DENSE_DIVISOR: usize = 3;

#[derive(Clone, Copy)]
pub struct Sample {
    count: usize,
    allows_repeats: bool,
    with_values: bool,
}

impl Sample {
    /// Reads `[count [keyword]]`, the arguments after the key. Returns `None` without a count.
    pub fn parse(rest: Args, values_keyword: Option<&str>) -> Result<Option<Self>> {
        let Some((count, rest)) = rest.split_first() else { return Ok(None) };
        if values_keyword.is_none() && !rest.is_empty() {
            return Err(Error::SYNTAX);
        }
        let count = args::integer_in(count, -i64::MAX..=i64::MAX)?;
        let mut options = Options::new(rest);
        let with_values = values_keyword.is_some_and(|keyword| options.accept(keyword));
        options.finish()?;
        if with_values && count.abs() > i64::MAX / 2 {
            return Err(Error::OUT_OF_RANGE);
        }
        Ok(Some(Self {
            count: count.unsigned_abs() as usize,
            allows_repeats: count < 0,
            with_values,
        }))
    }

    /// Replies with a sample of a collection that has `len` members, and at least one.
    ///
    /// `all` lists them, each with its value, and `random` picks one.
    pub fn reply<'a, V: Copy>(
        self,
        out: &mut dyn Reply,
        len: usize,
        all: impl Iterator<Item = (Element<'a>, V)>,
        random: impl FnMut() -> Option<(Element<'a>, V)>,
        write_value: impl Fn(&mut dyn Reply, V),
    ) {
        let count = if self.allows_repeats { self.count } else { self.count.min(len) };
        if self.with_values {
            out.pairs(count)
        } else {
            out.array(count)
        }
        let write = |(member, value): (Element<'a>, V)| {
            if self.with_values {
                out.pair();
            }
            out.bulk(&member.text());
            if self.with_values {
                write_value(out, value);
            }
            (!self.allows_repeats || !out.is_overflowing()).then_some(())
        };
        self.draw(len, all, random).take(count).try_for_each(write);
    }

    fn draw<'a, 'f, V: Copy + 'f>(
        self,
        len: usize,
        all: impl Iterator<Item = (Element<'a>, V)> + 'f,
        random: impl FnMut() -> Option<(Element<'a>, V)> + 'f,
    ) -> Box<dyn Iterator<Item = (Element<'a>, V)> + 'f>
    where
        'a: 'f,
    {
        match (self.allows_repeats, self.count >= len / DENSE_DIVISOR) {
            (true, false) => Box::new(iter::from_fn(random)),
            (true, true) => {
                let all: Vec<_> = all.collect();
                Box::new(iter::from_fn(move || fastrand::choice(&all).copied()))
            }
            (false, false) => {
                let mut seen = HashSet::with_capacity(self.count);
                Box::new(
                    iter::from_fn(random).filter(move |(member, _)| seen.insert(member.to_vec())),
                )
            }
            (false, true) if self.count >= len => Box::new(all),
            (false, true) => {
                let mut all: Vec<_> = all.collect();
                Box::new(iter::from_fn(move || {
                    Some(all.swap_remove(fastrand::choice(0..all.len())?))
                }))
            }
        }
    }
}
