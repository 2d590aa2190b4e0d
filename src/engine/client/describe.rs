//! A client as CLIENT LIST and the ACL log show it.

use std::borrow::Cow;

use super::{Activity, Client, Profile, Role, TrackingMode};
use crate::protocol::Protocol;

impl Client {
    /// One line of CLIENT LIST, without its line break. Every field is there even if it is empty.
    pub fn describe(&self, now_ms: u64) -> String {
        let profile = self.profile();
        let Profile { activity, buffers, .. } = &*profile;
        let Activity {
            db, subscriptions: [channels, patterns, shard_channels], watched_keys, ..
        } = activity;
        let text = String::from_utf8_lossy;
        let queued_bytes = activity.queued.map_or(0, |(_, bytes)| bytes);
        [
            format!("id={} addr={} laddr={}", self.id, self.endpoints.remote, self.endpoints.local),
            format!("fd={} name={}", self.endpoints.fd, text(&profile.name)),
            format!("age={}", now_ms.saturating_sub(self.created_ms) / 1000),
            format!("idle={}", now_ms.saturating_sub(activity.last_active_ms) / 1000),
            format!("flags={} db={db}", self.flags(&profile)),
            format!("sub={channels} psub={patterns} ssub={shard_channels}"),
            format!(
                "multi={} watch={watched_keys}",
                activity.queued.map_or(-1, |(commands, _)| commands as i64)
            ),
            format!(
                "qbuf={} qbuf-free={}",
                buffers.input_bytes,
                buffers.input_capacity - buffers.input_bytes
            ),
            format!("argv-mem=0 multi-mem={queued_bytes} rbs={0} rbp={0}", buffers.output_capacity),
            format!(
                "obl=0 oll={} omem={}",
                usize::from(buffers.output_bytes > 0),
                buffers.output_bytes
            ),
            format!("tot-mem={}", profile.memory_bytes()),
            format!("events={}", if buffers.output_bytes > 0 { "rw" } else { "r" }),
            format!("cmd={}", activity.last_command.map_or("NULL", |command| command.name)),
            format!(
                "user={}",
                profile.user.as_ref().map_or(Cow::from("(superuser)"), |user| text(user.name()))
            ),
            format!("redir={}", profile.redirect_number()),
            format!("resp={}", if self.protocol() == Protocol::Resp3 { 3 } else { 2 }),
            format!(
                "lib-name={} lib-ver={}",
                text(&profile.library_name),
                text(&profile.library_version)
            ),
            format!("io-thread={} capa={}", activity.worker.unwrap_or(0), profile.capabilities()),
        ]
        .join(" ")
    }

    pub fn flags(&self, profile: &Profile) -> String {
        let (activity, tracking) = (&profile.activity, profile.tracking.as_ref());
        let letters = [
            ('O', activity.is_monitoring),
            ('S', activity.role == Role::Replica),
            ('M', activity.role == Role::Primary),
            ('P', activity.is_subscriber()),
            ('x', activity.queued.is_some()),
            ('b', activity.is_waiting),
            ('t', tracking.is_some()),
            ('R', tracking.is_some_and(|options| options.is_redirect_broken)),
            ('B', tracking.is_some_and(|options| options.mode == TrackingMode::Broadcast)),
            ('d', activity.is_watch_tripped),
            ('r', activity.reads_from_replica),
            ('c', activity.is_leaving),
            ('U', self.endpoints.is_unix),
            ('e', activity.no_evict),
            ('T', activity.no_touch),
        ];
        let flags: String =
            letters.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
        if flags.is_empty() { "N".into() } else { flags }
    }
}

impl Profile {
    pub fn capabilities(&self) -> &'static str {
        if self.activity.follows_redirects { "r" } else { "" }
    }

    /// -1 without tracking, 0 without a redirect, and otherwise the receiver's ID.
    pub fn redirect_number(&self) -> i64 {
        self.tracking.as_ref().map_or(-1, |options| options.redirect.map_or(0, |id| id.0 as i64))
    }
}
