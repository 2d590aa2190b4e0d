//! One libFuzzer binary for every target, so that it links once. `FUZZ_TARGET` chooses among them.

#![no_main]

use std::sync::LazyLock;

use skerrydb::internals::FUZZ_TARGETS;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let found = FUZZ_TARGETS.iter().find(|(name, _)| *name == wanted);
    found
        .unwrap_or_else(|| {
            panic!("FUZZ_TARGET must be one of {:?}", FUZZ_TARGETS.map(|(name, _)| name))
        })
        .1
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| TARGET(data));
