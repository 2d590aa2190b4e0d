//! DEBUG: hooks for tests. Refused unless `enable-debug-command` allows it.

use std::time::Duration;

use crate::engine::kit::*;
use crate::engine::{Conditions, Expiry};

pub const FAMILY: Family = Family { group: "server", categories: Categories::empty(), commands };

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    let row = |name, handler, arity| Spec::new(name, handler).arity(arity).flags(Flags::DEBUG);
    vec![
        Spec::container("debug").doc("1.0.0", "", "Hooks for tests."),
        row("debug|sleep", sleep, 3).scope(Scope::Everything)
            .doc("1.0.0", "seconds", "Holds every shard for a while."),
        row("debug|set-active-expire", set_active_expire, 3).scope(Scope::Everything)
            .doc("1.0.0", "<0 | 1>", "Turns background expiry off or on."),
        row("debug|populate", populate, -3).scope(Scope::Everything).flags(Flags::DEBUG | Flags::WRITE)
            .doc("1.0.0", "count [prefix [size]]", "Creates string keys named prefix:0 and so on."),
        row("debug|log", log, 3)
            .doc("1.0.0", "message", "Writes a line to the server's log."),
        row("debug|error", error, 3)
            .doc("1.0.0", "text", "Answers with this error."),
        row("debug|protocol", protocol, 3)
            .doc("6.0.0", "type", "Answers with a sample of a RESP3 type."),
    ]
}

fn sleep(_: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let duration =
        Duration::try_from_secs_f64(args::float(args[2])?).map_err(|_| Error::OUT_OF_RANGE)?;
    std::thread::sleep(duration);
    out.ok();
    Ok(())
}

fn set_active_expire(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    match args::integer(args[2])? {
        0 => ctx.engine().gate.impose(Conditions::NO_ACTIVE_EXPIRY),
        _ => ctx.engine().gate.lift(Conditions::NO_ACTIVE_EXPIRY),
    }
    out.ok();
    Ok(())
}

fn populate(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let count = args::at_least(args[2], 0, Error::NOT_POSITIVE)?;
    let prefix = args.get(3).copied().unwrap_or(b"key");
    let size = args
        .get(4)
        .map(|size| args::integer_in(size, 0..=ctx.config().proto_max_bulk_len as i64))
        .transpose()?;
    for number in 0..count {
        let (key, mut value) = (
            [prefix, format!(":{number}").as_bytes()].concat(),
            format!("value:{number}").into_bytes(),
        );
        value.resize(size.map_or(value.len(), |size| size as usize), 0);
        if ctx.inspect(&key).is_none() {
            ctx.set_string(&key, &value, Expiry::Clear, Event::string("set"));
            ctx.journal_as(&[b"SET", &key[..], &value]);
        }
    }
    out.ok();
    Ok(())
}

fn log(_: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    tracing::warn!("DEBUG LOG: {}", args[2].escape_ascii());
    out.ok();
    Ok(())
}

fn error(_: &mut Ctx, args: Args, _: &mut dyn Reply) -> Result {
    Err(Error::new(args[2]))
}

fn protocol(_: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let kind = Keyword::of(args[2]);
    match &*kind {
        b"STRING" => out.text("Hello World"),
        b"INTEGER" => out.integer(12345),
        b"DOUBLE" => out.double(3141.0 / 1000.0),
        b"BIGNUM" => out.big_number(b"1234567999999999999999999999999999999"),
        b"NULL" => out.null(),
        b"TRUE" | b"FALSE" => out.boolean(*kind == *b"TRUE"),
        b"VERBATIM" => out.verbatim(*b"txt", b"This is a verbatim\nstring"),
        b"ARRAY" | b"SET" => {
            if *kind == *b"SET" {
                out.set(3)
            } else {
                out.array(3)
            }
            (0..3).for_each(|number| out.integer(number));
        }
        b"MAP" => {
            out.map(3);
            for number in 0..3 {
                out.integer(number);
                out.boolean(number == 1);
            }
        }
        _ => {
            return Err(Error::fixed(
                "ERR Wrong protocol type name. Please use one of the following: string|integer|double|bignum|null|array|set|map|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
