//! ACL LOG: recent refusals, newest first, with repeats counted in one entry.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::engine::{Engine, Origin, Report, Session};
use crate::protocol::Reply;

/// A repeat is merged with one of this many latest entries, if that is recent enough.
const MERGE_WINDOW_ENTRIES: usize = 10;
const MERGE_WINDOW_MS: u64 = 60_000;
/// Clients choose the names in an entry, some before they have logged in.
const MAX_NAME_BYTES: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
    Database,
}

/// By reason: its name in the log, and its counter's name in INFO.
const REASON_NAMES: [(&str, &str); 5] = [
    ("auth", "acl_access_denied_auth"),
    ("command", "acl_access_denied_cmd"),
    ("key", "acl_access_denied_key"),
    ("channel", "acl_access_denied_channel"),
    ("database", "acl_access_denied_db"),
];

pub struct Incident<'a> {
    pub reason: Reason,
    pub object: &'a [u8],
    pub username: &'a [u8],
}

/// What makes two refusals the same.
#[derive(PartialEq, Eq)]
struct Subject {
    reason: Reason,
    context: &'static str,
    object: Vec<u8>,
    username: Vec<u8>,
}

struct Entry {
    subject: Subject,
    id: usize,
    count: usize,
    client_info: String,
    created_ms: u64,
    updated_ms: u64,
}

#[derive(Default)]
pub struct Log(Mutex<State>);

#[derive(Default)]
struct State {
    entries: VecDeque<Entry>,
    next_id: usize,
    counts: [u64; REASON_NAMES.len()],
}

impl Log {
    pub fn record(&self, engine: &Engine, session: &Session, origin: Origin, incident: Incident) {
        let context = match origin {
            Origin::Script => "lua",
            _ if origin == Origin::Transaction || session.transaction.is_some() => "multi",
            _ => "toplevel",
        };
        let clip = |name: &[u8]| name[..name.len().min(MAX_NAME_BYTES)].to_vec();
        let Incident { reason, object, username } = incident;
        let subject = Subject { reason, context, object: clip(object), username: clip(username) };
        let now_ms = engine.clock.now_ms();
        // A woken command borrows the session of the client that woke it.
        if origin != Origin::Wakeup {
            session.publish(None);
        }
        let client_info = session.client.describe(now_ms).trim_end().to_owned();

        let state = &mut *self.0.lock();
        state.counts[reason as usize] += 1;
        let is_repeat = |entry: &Entry| {
            entry.subject == subject && now_ms <= entry.updated_ms + MERGE_WINDOW_MS
        };
        let repeated = state.entries.iter().take(MERGE_WINDOW_ENTRIES).position(is_repeat);
        let (id, count, created_ms) = match repeated.and_then(|at| state.entries.remove(at)) {
            Some(earlier) => (earlier.id, earlier.count + 1, earlier.created_ms),
            None => (state.next_id, 1, now_ms),
        };
        state.next_id = state.next_id.max(id + 1);
        state.entries.push_front(Entry {
            subject,
            id,
            count,
            client_info,
            created_ms,
            updated_ms: now_ms,
        });
        state.entries.truncate(session.config().acllog_max_len);
    }

    pub fn trim(&self, len: usize) {
        self.0.lock().entries.truncate(len);
    }

    pub fn write(&self, count: usize, now_ms: u64, out: &mut dyn Reply) {
        let state = self.0.lock();
        out.array(count.min(state.entries.len()));
        state.entries.iter().take(count).for_each(|entry| entry.write(now_ms, out));
    }

    pub fn report(&self, report: &mut Report) {
        for ((_, name), count) in REASON_NAMES.into_iter().zip(self.0.lock().counts) {
            report.field(name, count);
        }
    }

    pub fn reset_counts(&self) {
        self.0.lock().counts = Default::default();
    }
}

impl Entry {
    fn write(&self, now_ms: u64, out: &mut dyn Reply) {
        let Subject { reason, context, object, username } = &self.subject;
        out.map(10);
        out.text("count");
        out.count(self.count);
        for (name, value) in [
            ("reason", REASON_NAMES[*reason as usize].0.as_bytes()),
            ("context", context.as_bytes()),
            ("object", object),
            ("username", username),
        ] {
            out.text(name);
            out.bulk(value);
        }
        out.text("age-seconds");
        out.double(now_ms.saturating_sub(self.updated_ms) as f64 / 1000.0);
        out.text("client-info");
        out.text(&self.client_info);
        for (name, value) in [
            ("entry-id", self.id as u64),
            ("timestamp-created", self.created_ms),
            ("timestamp-last-updated", self.updated_ms),
        ] {
            out.text(name);
            out.integer(value as i64);
        }
    }
}
