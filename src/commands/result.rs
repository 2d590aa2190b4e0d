//! Storing a result that another server might not arrive at from the same command, because it
//! settles ties or rounds in another way, or lacks an option. The journal gets the result itself.

use std::iter;

use crate::engine::kit::*;
use crate::protocol::number::DoubleText;
use crate::value::{Value, View};

/// Even, so that a score stays with its member.
const WORDS_PER_RECORD: usize = 1000;

/// Stores a list or a sorted set over whatever is at `key`. An empty one deletes the key.
pub fn store(ctx: &mut Ctx, key: &[u8], value: Value, event: Event) {
    let is_change = !value.is_exhausted() || ctx.inspect(key).is_some();
    let journaled = (is_change && ctx.is_journaling()).then(|| value.clone());
    ctx.store(key, value, event);
    let Some(value) = journaled else { return };
    ctx.journal_as(&[b"DEL", key]);
    match value.view() {
        View::List(list) => journal(ctx, b"RPUSH", key, list.iter().map(|item| item.to_vec())),
        View::SortedSet(set) => {
            let words = set.iter().flat_map(|(member, score)| {
                [DoubleText::new(score).as_bytes().to_vec(), member.to_vec()]
            });
            journal(ctx, b"ZADD", key, words);
        }
        _ => unreachable!("no command stores another type in this way"),
    }
}

fn journal(ctx: &mut Ctx, command: &[u8], key: &[u8], mut words: impl Iterator<Item = Vec<u8>>) {
    while let Some(first) = words.next() {
        let batch = iter::once(first).chain(&mut words).take(WORDS_PER_RECORD);
        ctx.journal_as(
            &[command.to_vec(), key.to_vec()].into_iter().chain(batch).collect::<Vec<_>>(),
        );
    }
}
