//! Redis 8.6's idempotent producers, which Skerry lacks.
//!
//! A client that asks for them is refused, since its retries would be added twice. What Redis
//! has logged or replicated is followed: it has already dropped the duplicates.

use std::sync::Once;

use crate::engine::kit::*;

const UNSUPPORTED: Error = Error::fixed("ERR idempotent producers are not supported");

/// Lets the running command go on without what it says about producers, if it is being replayed.
pub fn leave_out(ctx: &Ctx) -> Result {
    static WARNING: Once = Once::new();
    if !ctx.is_replaying() {
        return Err(UNSUPPORTED);
    }
    WARNING.call_once(|| {
        tracing::warn!(
            "Every entry of a stream is kept, but Skerry has no place for its idempotent producers. \
             This is logged only once"
        );
    });
    Ok(())
}

pub fn ignore(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    leave_out(ctx).map(|()| out.ok())
}
