//! Commands on a `FIELDS numfields …` list: field deadlines, HGETEX, HSETEX and HGETDEL.
//!
//! Options may come on either side of the list, as in Redis 8.6, and in any mix that Valkey takes.
//! The journal only ever sees HSET, HDEL, HPERSIST and HPEXPIREAT, which Redis 7.4 can replay.

use std::cmp::Ordering;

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
        let (mut hash, mut changed) = (ctx.edit_fields(key, names)?, SmallVec::<[_; 8]>::new());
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

/// What HEXPIRE and its kin ask of a field's present deadline.
#[derive(Default)]
struct Condition {
    /// XX or NX.
    has_deadline: Option<bool>,
    /// GT or LT: how the new deadline compares with the old, where none is later than any.
    order: Option<Ordering>,
}

impl Condition {
    /// Reads options for as long as they go together, and returns the words after them.
    fn read<'a>(&mut self, mut words: Args<'a>) -> Args<'a> {
        use Ordering::{Greater, Less};
        while let [word, rest @ ..] = words {
            match (&*Keyword::of(word), self.has_deadline, self.order) {
                (b"NX", None | Some(false), None) => self.has_deadline = Some(false),
                (b"XX", None | Some(true), _) => self.has_deadline = Some(true),
                (b"GT", None | Some(true), None | Some(Greater)) => self.order = Some(Greater),
                (b"LT", None | Some(true), None | Some(Less)) => self.order = Some(Less),
                _ => break,
            }
            words = rest;
        }
        words
    }

    fn allows(&self, old_ms: Option<u64>, new_ms: u64) -> bool {
        self.has_deadline.is_none_or(|wanted| wanted == old_ms.is_some())
            && self.order.is_none_or(|wanted| wanted == new_ms.cmp(&old_ms.unwrap_or(u64::MAX)))
    }
}

fn expire(ctx: &mut Ctx, args: Args, out: &mut dyn Reply, form: TimeForm) -> Result {
    check_type(ctx, args[1])?;
    let amount =
        Some(args::integer(args[2])?).filter(|&amount| amount >= 0).ok_or(NEGATIVE_TIME)?;
    let at_ms = deadline_ms(ctx, form, amount)?;
    let mut condition = Condition::default();
    let (names, rest) = counted_names(condition.read(&args[3..]), BAD_EXPIRE_COUNT)?;
    if !condition.read(rest).is_empty() {
        return Err(WRONG_COUNT);
    }
    let change = Change::deadline(ctx, at_ms);
    let (success, event) = if change == Change::Delete { (DELETED, HDEL) } else { (DONE, HEXPIRE) };
    change.apply_to_list(ctx, (args[1], names), event, out, |hash, name, out| {
        let is_allowed = hash.map(|hash| condition.allows(hash.deadline_ms(name), at_ms as u64));
        out.integer(
            is_allowed.map_or(NO_FIELD, |is_allowed| if is_allowed { success } else { REFUSED }),
        );
        is_allowed == Some(true)
    })
}

fn hpersist(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    check_type(ctx, args[1])?;
    let names = field_names(&args[2..])?;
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
    let names = field_names(&args[2..])?;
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
    let (names, []) = counted(&args[3..], 1)? else { return Err(BAD_FIELD_LIST) };
    Change::Delete.apply_to_list(ctx, (args[1], names), HDEL, out, reveal)
}

fn hgetex(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let mut timing = Timing::Unstated;
    let names = list_among_options(&args[2..], 1, |keyword, options| {
        timing.read(keyword, options, b"PERSIST")
    })?;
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
    let (mut timing, mut key_must_exist, mut fields_must_exist) = (Timing::Unstated, None, None);
    let words = list_among_options(&args[2..], 2, |keyword, options| match keyword {
        b"NX" | b"XX" => settle(&mut key_must_exist, keyword == b"XX"),
        b"FNX" | b"FXX" => settle(&mut fields_must_exist, keyword == b"FXX"),
        _ => timing.read(keyword, options, b"KEEPTTL"),
    })?;
    let key = args[1];
    check_type(ctx, key)?;
    let (change, limits) = (timing.change(ctx, Change::Persist, Change::Keep)?, limits(ctx));

    let mut hash = ctx.edit_or_create_fields(key, words)?;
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
    ctx.edit_fields(key, &[]).map(drop)
}

/// A replay takes any deadline, since Valkey allows later ones than Redis does.
fn deadline_ms(ctx: &Ctx, form: TimeForm, amount: i64) -> Result<i64> {
    form.deadline_ms(amount, ctx.now_ms())
        .filter(|&at_ms| amount >= 0 && (at_ms <= MAX_DEADLINE_MS || ctx.is_replaying()))
        .ok_or_else(|| Error::invalid_expiry(ctx.command().name))
}

/// Reads `FIELDS numfields field [field ...]`, after which nothing may come.
fn field_names(list: Args) -> Result<Args> {
    match counted_names(list, BAD_COUNT)? {
        (names, []) => Ok(names),
        _ => Err(WRONG_COUNT),
    }
}

/// Reads `FIELDS numfields field [field ...]`, and also returns the words after it.
fn counted_names(list: Args, bad_count: Error) -> Result<(Args, Args)> {
    match list {
        [keyword, count, rest @ ..] if keyword.eq_ignore_ascii_case(b"FIELDS") => {
            rest.split_at_checked(args::at_least(count, 1, bad_count)?).ok_or(WRONG_COUNT)
        }
        _ => Err(NO_FIELDS_KEYWORD),
    }
}

/// Returns the words of a list that has `width` for each field, and has `read` take each option.
fn list_among_options<'a>(
    words: Args<'a>,
    width: usize,
    mut read: impl FnMut(&[u8], &mut Options<'a>) -> Result,
) -> Result<Args<'a>> {
    let mut read_all = |words| {
        let mut options = Options::new(words);
        while let Some(keyword) = options.keyword() {
            read(&keyword, &mut options)?;
        }
        Result::Ok(())
    };
    let mut candidates = words[..words.len() - 1].iter();
    let at =
        candidates.position(|word| word.eq_ignore_ascii_case(b"FIELDS")).ok_or(BAD_FIELD_LIST)?;
    read_all(&words[..at])?;
    let (list, rest) = counted(&words[at + 1..], width)?;
    read_all(rest).or(Err(BAD_FIELD_LIST))?;
    Ok(list)
}

/// Reads `numfields` and that many groups of `width` words, and also returns the words after them.
fn counted(list: Args, width: usize) -> Result<(Args, Args)> {
    let count = usize::try_from(args::integer(list[0])?).ok().filter(|&count| count > 0);
    count
        .and_then(|count| list[1..].split_at_checked(count.checked_mul(width)?))
        .ok_or(BAD_FIELD_LIST)
}
