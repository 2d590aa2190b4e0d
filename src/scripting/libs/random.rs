//! `math.random`, which gives the same sequence for a seed on every platform: that of POSIX's
//! `lrand48`, as in Redis.

use super::Arguments;
use super::redis::server;
use crate::scripting::host::Host;
use crate::scripting::vm::{Native, Raise, Returns, Stack};

pub const FUNCTIONS: &[(&str, Native)] = &[("random", random), ("randomseed", randomseed)];

/// Each run has its own generator, so one script's seed says nothing about another's numbers.
#[derive(Default)]
pub struct Random {
    state: Option<u64>,
}

impl Random {
    fn seed(&mut self, seed: i32) {
        self.state = Some(u64::from(seed as u32) << 16 | 0x330e);
    }

    /// At least 0 and below 1.
    fn fraction(&mut self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        let state = self.state.get_or_insert_with(|| fastrand::u64(..));
        *state = state.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1);
        ((*state >> 17) % RANGE) as f64 / RANGE as f64
    }
}

fn random(stack: &mut Stack, host: &mut dyn Host) -> Returns {
    let fraction = server(host)?.random().fraction();
    let (low, high) = match stack.argument_count() {
        0 => {
            stack.push_number(fraction);
            return Ok(1);
        }
        1 => (1, stack.int(1)?),
        2 => (stack.int(1)?, stack.int(2)?),
        _ => return Err(Raise::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::argument(stack.argument_count(), "interval is empty"));
    }
    let (low, high) = (f64::from(low), f64::from(high));
    stack.push_number((fraction * (high - low + 1.0)).floor() + low);
    Ok(1)
}

fn randomseed(stack: &mut Stack, host: &mut dyn Host) -> Returns {
    server(host)?.random().seed(stack.int(1)?);
    Ok(0)
}
