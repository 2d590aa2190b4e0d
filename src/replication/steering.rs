//! What cluster mode, which chooses the roles itself, needs of replication.

use std::time::Duration;

use super::Replication;
use super::replica::Phase;
use crate::config::Primary;
use crate::engine::Ctx;
use crate::protocol::Result;

pub struct Progress {
    pub offset: u64,
    /// The data is about to be replaced by the primary's.
    pub is_syncing: bool,
    /// How long ago a replica was last in touch with its primary, if it has been.
    pub silence: Option<Duration>,
}

impl Replication {
    pub fn progress(&self) -> Progress {
        let state = self.state.lock();
        let upstream = state.upstream.as_ref();
        let in_touch_at = upstream.and_then(|upstream| match upstream.phase {
            Phase::Connected => Some(upstream.heard_at),
            _ => upstream.down_since,
        });
        Progress {
            offset: self.stream.end(),
            is_syncing: upstream.is_some_and(|upstream| upstream.phase == Phase::Syncing),
            silence: in_touch_at.map(|at| at.elapsed()),
        }
    }

    /// Follows `primary`, or with `None` becomes one. The unit holds every turn.
    pub fn take_role(&self, ctx: &mut Ctx, primary: Option<Primary>) -> Result {
        match primary {
            Some(primary) => self.follow(ctx, primary),
            None => self.promote(ctx),
        }
    }
}
