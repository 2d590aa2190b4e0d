//! Trimming, as XTRIM and XADD both ask for it.

use super::delete::References;
use super::journal::Changes;
use super::{limit_of, parse_id};
use crate::engine::kit::*;
use crate::value::stream::{Precision, Stream, StreamId, Threshold};

const TWO_THRESHOLDS: Error =
    Error::fixed("ERR syntax error, MAXLEN and MINID options at the same time are not compatible");
const NO_THRESHOLD: Error =
    Error::fixed("ERR syntax error, XTRIM must be called with a trimming strategy");
const LIMIT_ALONE: Error =
    Error::fixed("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy");
const LIMIT_WHEN_EXACT: Error =
    Error::fixed("ERR syntax error, LIMIT cannot be used without the special ~ option");
const MAXLEN_NEGATIVE: Error = Error::fixed("ERR The MAXLEN argument must be >= 0.");
const LIMIT_NEGATIVE: Error = Error::fixed("ERR The LIMIT argument must be >= 0.");

pub const EVENT: Event = Event::stream("xtrim");

pub fn xtrim(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (mut options, mut wanted) = (Options::new(&args[2..]), TrimOptions::default());
    while let Some(keyword) = options.keyword() {
        if !wanted.accept(&keyword, &mut options)? {
            return Err(Error::SYNTAX);
        }
    }
    let trim = wanted.finish(ctx)?.ok_or(NO_THRESHOLD)?;
    let (mut changes, mut removed) = (Changes::new(ctx, args[1]), 0);
    if let Some(mut stream) = ctx.edit::<Stream>(args[1])? {
        removed = trim.apply(&mut stream, &mut changes);
        stream.commit_if(removed > 0, EVENT);
    }
    changes.journal(ctx);
    out.count(removed);
    Ok(())
}

/// The trimming options that have been read so far.
#[derive(Default)]
pub struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<i64>,
    references: Option<References>,
}

impl TrimOptions {
    /// Reads the option that `keyword` starts. Returns false if it is not one for trimming.
    pub fn accept(&mut self, keyword: &[u8], options: &mut Options) -> Result<bool> {
        let not_negative = |arg, error| Some(args::integer(arg)?).filter(|&n| n >= 0).ok_or(error);
        let has_value = !options.rest().is_empty();
        match keyword {
            b"MAXLEN" | b"MINID" if has_value => {
                if self.threshold.is_some() {
                    return Err(TWO_THRESHOLDS);
                }
                if let [b"~" | b"=", _, ..] = options.rest() {
                    self.is_approximate = options.value()? == b"~";
                }
                self.threshold = Some(match keyword {
                    b"MINID" => Threshold::MinId(parse_id(options.value()?)?),
                    _ => {
                        Threshold::MaxLen(not_negative(options.value()?, MAXLEN_NEGATIVE)? as usize)
                    }
                });
            }
            b"LIMIT" if has_value => {
                self.limit = Some(not_negative(options.value()?, LIMIT_NEGATIVE)?)
            }
            _ if self.references.is_some() => return Ok(false),
            _ => {
                self.references = References::from_keyword(keyword);
                return Ok(self.references.is_some());
            }
        }
        Ok(true)
    }

    #[inline]
    pub fn finish(self, ctx: &Ctx) -> Result<Option<Trim>> {
        let Some(threshold) = self.threshold else {
            return if self.limit.is_some_and(|limit| limit > 0) {
                Err(LIMIT_ALONE)
            } else {
                Ok(None)
            };
        };
        let precision = match self.limit {
            // Redis journals `~` as `=`, and leaves the LIMIT in.
            _ if ctx.is_replaying() && !self.is_approximate => Precision::Exact,
            Some(_) if !self.is_approximate => return Err(LIMIT_WHEN_EXACT),
            None if !self.is_approximate => Precision::Exact,
            Some(limit) => Precision::Approximate { limit: limit_of(limit) },
            None => Precision::Approximate {
                limit: default_limit(ctx.config().stream_node_max_entries),
            },
        };
        Ok(Some(Trim { threshold, precision, references: self.references.unwrap_or_default() }))
    }
}

/// A hundred nodes' worth, which bounds the pause that one command causes.
fn default_limit(entries_per_node: usize) -> usize {
    if entries_per_node == 0 { 10_000 } else { entries_per_node.saturating_mul(100).min(1_000_000) }
}

#[derive(Clone, Copy)]
pub struct Trim {
    threshold: Threshold,
    precision: Precision,
    references: References,
}

impl Trim {
    /// Returns the number of entries removed.
    pub fn apply(self, stream: &mut Stream, changes: &mut Changes) -> usize {
        let old_len = stream.len();
        let candidates = (self.references == References::Delete).then(|| self.candidates(stream));
        let (from_front, behind) =
            if self.references == References::Await && !stream.groups().is_empty() {
                stream.trim_acknowledged(self.threshold, self.precision)
            } else {
                (stream.log.trim(self.threshold, self.precision), Vec::new())
            };
        if from_front > 0 {
            changes.trimmed_to(old_len - from_front);
            if let Some(candidates) = candidates {
                forget(stream, &candidates[..from_front.min(candidates.len())], changes);
            }
        }
        changes.deleted(&behind);
        from_front + behind.len()
    }

    /// The IDs of the first entries, as far as this trim could reach and any could be pending.
    fn candidates(self, stream: &Stream) -> Vec<StreamId> {
        let limit = match self.precision {
            Precision::Exact => usize::MAX,
            Precision::Approximate { limit } => limit,
        };
        let pending =
            stream.groups().values().filter_map(|group| group.pending().keys().next_back());
        let Some(&last_pending) = pending.max() else { return Vec::new() };
        let ids = stream.log.range(StreamId::MIN..=last_pending).map(|entry| entry.id).take(limit);
        let with_len_after = ids.zip((0..stream.len()).rev());
        with_len_after
            .map_while(|(id, len)| self.threshold.excludes(id, len).then_some(id))
            .collect()
    }
}

/// Takes these entries off every pending list. The IDs of entries that were deleted earlier stay.
fn forget(stream: &mut Stream, ids: &[StreamId], changes: &mut Changes) {
    stream.edit_each_group(|mut group| {
        let ids: Vec<_> = ids.iter().copied().filter(|&id| group.acknowledge(id)).collect();
        changes.acknowledged(group.name(), &ids);
    });
}
