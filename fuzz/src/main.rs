//! One program for all targets, since each link takes long. `ALLOT_FUZZ_TARGET` names the one to run.

#![no_main]

use std::sync::LazyLock;

use allot_fuzzing::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let wanted = std::env::var("ALLOT_FUZZ_TARGET").unwrap_or_default();
    let found = TARGETS.iter().find(|(name, _)| *name == wanted);
    found.unwrap_or_else(|| panic!("ALLOT_FUZZ_TARGET={wanted:?} names no target")).1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
