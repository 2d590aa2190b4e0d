//! Strings.

use super::prelude::*;
use crate::engine::Expiry;
use crate::value::Str;

pub const FAMILY: Family = Family { group: "string", categories: Categories::STRING, commands };

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    vec![
        Spec::new("get", get).arity(2).flags(Flags::READONLY | Flags::FAST).key(1, Access::READ)
            .doc("1.0.0", "key", "Reads a string."),
        Spec::new("set", set).arity(3).flags(Flags::WRITE | Flags::DENYOOM).key(1, Access::OVERWRITE)
            .doc("1.0.0", "key value", "Stores a string."),
    ]
}

fn get(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    out.bulk_or_null(ctx.get::<Str>(args[1])?);
    Ok(())
}

fn set(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    ctx.set_string(args[1], args[2], Expiry::Clear, Event::string("set"));
    out.ok();
    Ok(())
}
