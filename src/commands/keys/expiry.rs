//! Setting and reading the expiry of a key.
//!
//! However it was given, an expiry is journaled as an absolute time, or as the deletion it caused.

use crate::engine::kit::args::TimeForm;
use crate::engine::kit::*;
use crate::keyspace::Entry;

const NX_NOT_ALONE: Error =
    Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible");
const GT_WITH_LT: Error = Error::fixed("ERR GT and LT options at the same time are not compatible");

/// What the present expiry must be like for a new one to replace it.
#[derive(Default)]
struct Condition {
    absent: bool,
    present: bool,
    earlier: bool,
    later: bool,
}

impl Condition {
    fn parse(words: Args) -> Result<Self> {
        let mut condition = Self::default();
        for word in words {
            match &*Keyword::of(word) {
                b"NX" => condition.absent = true,
                b"XX" => condition.present = true,
                b"GT" => condition.earlier = true,
                b"LT" => condition.later = true,
                _ => return Err(Error::quoting("ERR Unsupported option ", word, "")),
            }
        }
        let Self { absent, present, earlier, later } = condition;
        if absent && (present || earlier || later) {
            return Err(NX_NOT_ALONE);
        }
        if earlier && later { Err(GT_WITH_LT) } else { Ok(condition) }
    }

    /// Having no expiry counts as expiring later than any time.
    fn holds(&self, old_ms: Option<u64>, new_ms: i64) -> bool {
        match old_ms.map(|old_ms| old_ms as i64) {
            None => !self.present && !self.earlier,
            Some(old_ms) if self.earlier => old_ms < new_ms,
            Some(old_ms) if self.later => old_ms > new_ms,
            Some(_) => !self.absent,
        }
    }
}

pub fn expire(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, form: TimeForm) -> Result {
    let (key, condition) = (args[1], Condition::parse(&args[3..])?);
    let at_ms = form.deadline_ms(args::integer(args[2])?, ctx.now_ms());
    let at_ms = at_ms.ok_or_else(|| Error::invalid_expiry(ctx.command().name))?;
    let applies =
        ctx.inspect(key).is_some_and(|entry| condition.holds(entry.expires_at_ms(), at_ms));
    if applies && ctx.has_passed(at_ms) {
        let lazily = ctx.config().lazyfree_lazy_expire;
        ctx.remove(key, Event::DEL, lazily);
        ctx.journal_as(&[if lazily { &b"UNLINK"[..] } else { b"DEL" }, key]);
    } else if applies {
        let at_ms = at_ms.max(0) as u64;
        ctx.set_expiry(key, Some(at_ms), Event::EXPIRE);
        ctx.journal_as(&[b"PEXPIREAT", key, itoa::Buffer::new().format(at_ms).as_bytes()]);
    }
    out.integer(applies.into());
    Ok(())
}

pub fn persist(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let expires = ctx.inspect(args[1]).and_then(Entry::expires_at_ms).is_some();
    out.integer((expires && ctx.set_expiry(args[1], None, Event::PERSIST)).into());
    Ok(())
}

pub fn ttl(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, form: TimeForm) -> Result {
    const NO_KEY: i64 = -2;
    const NO_EXPIRY: i64 = -1;
    let now_ms = ctx.now_ms();
    let nearest_secs = |ms: u64| (ms + 500) / 1000;
    let in_form = |at_ms: u64| match form {
        TimeForm::InSecs => nearest_secs(at_ms.saturating_sub(now_ms)),
        TimeForm::InMs => at_ms.saturating_sub(now_ms),
        TimeForm::AtSecs => nearest_secs(at_ms),
        TimeForm::AtMs => at_ms,
    };
    out.integer(match ctx.inspect(args[1]) {
        Some(entry) => entry.expires_at_ms().map_or(NO_EXPIRY, |at_ms| in_form(at_ms) as i64),
        None => NO_KEY,
    });
    Ok(())
}
