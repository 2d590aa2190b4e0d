//! Commands on a `FIELDS numfields …` list: field deadlines, HGETEX, HSETEX and HGETDEL.
//!
//! The journal only ever sees HSET, HDEL, HPERSIST and HPEXPIREAT, which Redis 7.4 can replay.

use smallvec::SmallVec;

use super::{GROWS, HDEL, HSET, READS, WRITES, limits, write_value};
use crate::engine::kit::args::TimeForm;
use crate::engine::kit::*;
use crate::value::hash::Hash;

const NO_FIELDS_KEYWORD: Error =
    Error::fixed("ERR Mandatory argument FIELDS is missing or not at the right position");
const BAD_COUNT: Error = Error::fixed("ERR Number of fields must be a positive integer");
const BAD_EXPIRE_COUNT: Error = Error::fixed("ERR Parameter `numFields` should be greater than 0");
const WRONG_COUNT: Error =
    Error::fixed("ERR The `numfields` parameter must match the number of arguments");
const NEGATIVE_TIME: Error = Error::fixed("ERR invalid expire time, must be >= 0");
/// The one complaint that the commands from Valkey have about their list.
const BAD_FIELD_LIST: Error =
    Error::fixed("ERR numfields should be greater than 0 and match the provided number of fields");

const HEXPIRE: Event = Event::hash("hexpire");
const HEXPIRED: Event = Event::hash("hexpired");
const HPERSIST: Event = Event::hash("hpersist");

/// The latest deadline that a client may set, as in Redis.
const MAX_DEADLINE_MS: i64 = (1 << 46) - 1;

// What a reply says about each field.
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const REFUSED: i64 = 0;
const DONE: i64 = 1;
const DELETED: i64 = 2;

#[rustfmt::skip]
pub fn commands() -> Vec<Spec> {
    use TimeForm::{AtMs, AtSecs, InMs, InSecs};
    const FIELDS: &str = "key FIELDS numfields field [field ...]";
    let setter = |spec: Spec| spec.arity(-6).flags(GROWS | Flags::FAST).key(1, Access::CHANGE);
    let getter = |spec: Spec| spec.arity(-5).flags(READS | Flags::FAST).key(1, Access::READ);
    vec![
        setter(Spec::new("hexpire", |c, a, o| expire(c, a, o, InSecs)))
            .doc("7.4.0", "key seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire after some seconds."),
        setter(Spec::new("hpexpire", |c, a, o| expire(c, a, o, InMs)))
            .doc("7.4.0", "key milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire after some milliseconds."),
        setter(Spec::new("hexpireat", |c, a, o| expire(c, a, o, AtSecs)))
            .doc("7.4.0", "key unix-time-seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire at a Unix time in seconds."),
        setter(Spec::new("hpexpireat", |c, a, o| expire(c, a, o, AtMs)))
            .doc("7.4.0", "key unix-time-milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire at a Unix time in milliseconds."),
        getter(Spec::new("httl", |c, a, o| read_deadlines(c, a, o, InSecs)))
            .doc("7.4.0", FIELDS, "Tells how many seconds fields have left."),
        getter(Spec::new("hpttl", |c, a, o| read_deadlines(c, a, o, InMs)))
            .doc("7.4.0", FIELDS, "Tells how many milliseconds fields have left."),
        getter(Spec::new("hexpiretime", |c, a, o| read_deadlines(c, a, o, AtSecs)))
            .doc("7.4.0", FIELDS, "Tells when fields expire, as a Unix time in seconds."),
        getter(Spec::new("hpexpiretime", |c, a, o| read_deadlines(c, a, o, AtMs)))
            .doc("7.4.0", FIELDS, "Tells when fields expire, as a Unix time in milliseconds."),
        Spec::new("hpersist", hpersist).arity(-5).flags(WRITES | Flags::FAST).key(1, Access::CHANGE)
            .doc("7.4.0", FIELDS, "Stops fields from expiring."),
        Spec::new("hgetdel", hgetdel).arity(-5).flags(WRITES | Flags::FAST).key(1, Access::POP)
            .doc("8.0.0", FIELDS, "Reads fields and removes them."),
        Spec::new("hgetex", hgetex).arity(-5).flags(WRITES | Flags::FAST).key(1, Access::EXCHANGE)
            .doc("8.0.0", "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST] FIELDS numfields field [field ...]", "Reads fields and changes when they expire."),
        Spec::new("hsetex", hsetex).arity(-6).flags(GROWS | Flags::FAST).key(1, Access::CHANGE)
            .doc("8.0.0", "key [NX | XX] [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL] FIELDS numfields field value [field value ...]", "Sets fields together with when they expire."),
    ]
}

/// Something that is done to each field of a list.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Keep,
    Persist,
    ExpireAtMs(u64),
    Delete,
}

impl Change {
    /// A deadline that has passed deletes the field.
    fn deadline(ctx: &Ctx, at_ms: i64) -> Self {
        if ctx.has_passed(at_ms) { Self::Delete } else { Self::ExpireAtMs(at_ms as u64) }
    }

    /// Changes a field that exists. Returns whether there was anything to do.
    fn apply(self, hash: &mut Hash, name: &[u8]) -> bool {
        match self {
            Self::Keep => false,
            Self::Persist => hash.clear_deadline(name),
            Self::Delete => hash.remove(name),
            Self::ExpireAtMs(at_ms) => {
                hash.set_deadline_ms(name, at_ms);
                true
            }
        }
    }

    pub fn journal(self, ctx: &mut Ctx, key: &[u8], names: Args) {
        if names.is_empty() || !ctx.is_journaling() {
            return;
        }
        let (mut count, mut time) = (itoa::Buffer::new(), itoa::Buffer::new());
        let count = count.format(names.len()).as_bytes();
        let head: Args = match self {
            Self::Keep => return,
            Self::Persist => &[b"HPERSIST", key, b"FIELDS", count],
            Self::Delete => &[b"HDEL", key],
            Self::ExpireAtMs(at_ms) => {
                &[b"HPEXPIREAT", key, time.format(at_ms).as_bytes(), b"FIELDS", count]
            }
        };
        ctx.journal_as(&[head, names].concat());
    }

    /// Replies with an array, whose element for each field `visit` writes. It also says whether
    /// to change the field, and is shown no hash if the field does not exist.
    fn apply_to_list(
        self,
        ctx: &mut Ctx,
        (key, names): (&[u8], Args),
        event: Event,
        out: &mut dyn Reply,
        visit: impl Fn(Option<&Hash>, &[u8], &mut dyn Reply) -> bool,
    ) -> Result {
        let (mut hash, mut changed) = (ctx.edit::<Hash>(key)?, SmallVec::<[_; 8]>::new());
        out.array(names.len());
        for &name in names {
            let is_wanted = visit(hash.as_deref().filter(|hash| hash.contains(name)), name, out);
            if is_wanted && hash.as_mut().is_some_and(|hash| self.apply(hash, name)) {
                changed.push(name);
            }
        }
        hash.into_iter().for_each(|hash| hash.commit_if(!changed.is_empty(), event));
        self.journal(ctx, key, &changed);
        Ok(())
    }
}

fn expire(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, form: TimeForm) -> Result {
    check_type(ctx, args[1])?;
    let amount =
        Some(args::integer(args[2])?).filter(|&amount| amount >= 0).ok_or(NEGATIVE_TIME)?;
    let at_ms = deadline_ms(ctx, form, amount)?;
    let (allows, list): (fn(Option<u64>, u64) -> bool, _) = match &*Keyword::of(args[3]) {
        b"NX" => (|old, _| old.is_none(), &args[4..]),
        b"XX" => (|old, _| old.is_some(), &args[4..]),
        b"GT" => (|old, new| old.is_some_and(|old| new > old), &args[4..]),
        b"LT" => (|old, new| old.is_none_or(|old| new < old), &args[4..]),
        _ => (|_, _| true, &args[3..]),
    };
    let names = field_names(list, BAD_EXPIRE_COUNT)?;
    let change = Change::deadline(ctx, at_ms);
    let (success, event) = if change == Change::Delete { (DELETED, HDEL) } else { (DONE, HEXPIRE) };
    change.apply_to_list(ctx, (args[1], names), event, out, |hash, name, out| {
        let is_allowed = hash.map(|hash| allows(hash.deadline_ms(name), at_ms as u64));
        out.integer(
            is_allowed.map_or(NO_FIELD, |is_allowed| if is_allowed { success } else { REFUSED }),
        );
        is_allowed == Some(true)
    })
}

fn hpersist(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    check_type(ctx, args[1])?;
    let names = field_names(&args[2..], BAD_COUNT)?;
    Change::Persist.apply_to_list(ctx, (args[1], names), HPERSIST, out, |hash, name, out| {
        let outcome =
            hash.map_or(NO_FIELD, |hash| hash.deadline_ms(name).map_or(NO_DEADLINE, |_| DONE));
        out.integer(outcome);
        outcome == DONE
    })
}

fn read_deadlines(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, form: TimeForm) -> Result {
    let origin_ms =
        if matches!(form, TimeForm::InSecs | TimeForm::InMs) { ctx.now_ms() } else { 0 };
    let unit_ms = if matches!(form, TimeForm::InSecs | TimeForm::AtSecs) { 1000 } else { 1 };
    let hash = ctx.get::<Hash>(args[1])?;
    let names = field_names(&args[2..], BAD_COUNT)?;
    out.array(names.len());
    for name in names {
        out.integer(
            match hash.filter(|hash| hash.contains(name)).map(|hash| hash.deadline_ms(name)) {
                Some(Some(at_ms)) => at_ms.saturating_sub(origin_ms).div_ceil(unit_ms) as i64,
                Some(None) => NO_DEADLINE,
                None => NO_FIELD,
            },
        );
    }
    Ok(())
}

fn hgetdel(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    if !args[2].eq_ignore_ascii_case(b"FIELDS") {
        return Err(Error::SYNTAX);
    }
    let names = counted(&args[3..], 1)?;
    Change::Delete.apply_to_list(ctx, (args[1], names), HDEL, out, reveal)
}

fn hgetex(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (mut options, list) = split_at_fields(&args[2..])?;
    let mut timing = Timing::Unstated;
    while let Some(keyword) = options.keyword() {
        timing.read(&keyword, &mut options, b"PERSIST")?;
    }
    let names = counted(list, 1)?;
    check_type(ctx, args[1])?;
    let change = timing.change(ctx, Change::Keep, Change::Persist)?;
    let event = match change {
        Change::Delete => HEXPIRED,
        Change::ExpireAtMs(_) => HEXPIRE,
        Change::Keep | Change::Persist => HPERSIST,
    };
    change.apply_to_list(ctx, (args[1], names), event, out, reveal)
}

fn reveal(hash: Option<&Hash>, name: &[u8], out: &mut dyn Reply) -> bool {
    write_value(out, hash, name);
    hash.is_some()
}

fn hsetex(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let (mut options, list) = split_at_fields(&args[2..])?;
    let (mut timing, mut key_must_exist, mut fields_must_exist) = (Timing::Unstated, None, None);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"NX" | b"XX" => settle(&mut key_must_exist, *keyword == *b"XX")?,
            b"FNX" | b"FXX" => settle(&mut fields_must_exist, *keyword == *b"FXX")?,
            _ => timing.read(&keyword, &mut options, b"KEEPTTL")?,
        }
    }
    let (key, words) = (args[1], counted(list, 2)?);
    check_type(ctx, key)?;
    let (change, limits) = (timing.change(ctx, Change::Persist, Change::Keep)?, limits(ctx));

    let mut hash = ctx.edit_or_create::<Hash>(key)?;
    let mut names = words.iter().step_by(2);
    let is_allowed = key_must_exist.is_none_or(|must_exist| must_exist != hash.is_new())
        && fields_must_exist
            .is_none_or(|must_exist| names.all(|name| hash.contains(name) == must_exist));
    out.integer(is_allowed.into());
    if !is_allowed {
        return Ok(());
    }
    let mut kept_deadlines = Vec::new();
    for &[name, value] in words.as_chunks().0 {
        hash.insert_keeping_deadline(name, value, limits);
        change.apply(&mut hash, name);
        if change == Change::Keep {
            kept_deadlines.extend(hash.deadline_ms(name).map(|at_ms| (name, at_ms)));
        }
    }
    hash.commit_all(match change {
        Change::Keep | Change::Persist => &[HSET],
        Change::ExpireAtMs(_) => &[HSET, HEXPIRE],
        Change::Delete => &[HSET, HEXPIRE, HEXPIRED],
    });

    if ctx.is_journaling() {
        ctx.journal_as(&[&[b"HSET", key], words].concat());
        if change != Change::Persist {
            change.journal(ctx, key, &words.iter().step_by(2).copied().collect::<Vec<_>>());
        }
        for (name, at_ms) in kept_deadlines {
            Change::ExpireAtMs(at_ms).journal(ctx, key, &[name]);
        }
    }
    Ok(())
}

/// The option of HGETEX or HSETEX that says what happens to the deadlines.
#[derive(Clone, Copy)]
enum Timing<'a> {
    Unstated,
    /// PERSIST or KEEPTTL, whichever the command takes.
    Word,
    Time(TimeForm, &'a [u8]),
}

impl<'a> Timing<'a> {
    /// An option may be repeated, but not contradicted.
    fn read(&mut self, keyword: &[u8], options: &mut Options<'a>, word: &[u8]) -> Result {
        *self = match (*self, TimeForm::from_keyword(keyword)) {
            (Self::Unstated | Self::Word, None) if keyword == word => Self::Word,
            (Self::Unstated, Some(form)) => Self::Time(form, options.value()?),
            (Self::Time(old, _), Some(form)) if old == form => Self::Time(form, options.value()?),
            _ => return Err(Error::SYNTAX),
        };
        Ok(())
    }

    fn change(self, ctx: &Ctx, if_unstated: Change, if_word: Change) -> Result<Change> {
        Ok(match self {
            Self::Unstated => if_unstated,
            Self::Word => if_word,
            Self::Time(form, amount) => {
                Change::deadline(ctx, deadline_ms(ctx, form, args::integer(amount)?)?)
            }
        })
    }
}

/// Records one of two opposite options.
fn settle(choice: &mut Option<bool>, value: bool) -> Result {
    if choice.replace(value) == Some(!value) { Err(Error::SYNTAX) } else { Ok(()) }
}

/// A wrong type is reported before a wrong argument.
fn check_type(ctx: &mut Ctx, key: &[u8]) -> Result {
    ctx.edit::<Hash>(key).map(drop)
}

/// A replay takes any deadline, since Valkey allows later ones than Redis does.
fn deadline_ms(ctx: &Ctx, form: TimeForm, amount: i64) -> Result<i64> {
    form.deadline_ms(amount, ctx.now_ms())
        .filter(|&at_ms| amount >= 0 && (at_ms <= MAX_DEADLINE_MS || ctx.is_replaying()))
        .ok_or_else(|| Error::invalid_expiry(ctx.command().name))
}

/// Reads `FIELDS numfields field [field ...]`, of which the arity guarantees the first two words.
fn field_names(list: Args, bad_count: Error) -> Result<Args> {
    if !list[0].eq_ignore_ascii_case(b"FIELDS") {
        return Err(NO_FIELDS_KEYWORD);
    }
    let (count, names) = (args::at_least(list[1], 1, bad_count)?, &list[2..]);
    if count == names.len() { Ok(names) } else { Err(WRONG_COUNT) }
}

/// The options before FIELDS, and the words after it, of which there is at least one.
fn split_at_fields(words: Args) -> Result<(Options, Args)> {
    let mut candidates = words[..words.len() - 1].iter();
    let at =
        candidates.position(|word| word.eq_ignore_ascii_case(b"FIELDS")).ok_or(BAD_FIELD_LIST)?;
    Ok((Options::new(&words[..at]), &words[at + 1..]))
}

/// Reads `numfields` and that many groups of `width` words.
fn counted(list: Args, width: usize) -> Result<Args> {
    let (count, words) = (usize::try_from(args::integer(list[0])?).unwrap_or(0), &list[1..]);
    if count > 0 && count.checked_mul(width) == Some(words.len()) {
        Ok(words)
    } else {
        Err(BAD_FIELD_LIST)
    }
}
