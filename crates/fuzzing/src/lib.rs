//! The targets that `fuzz/run.sh` runs. Each takes any bytes, and panics only if it has found a fault.
//!
//! They are in the workspace so that every check compiles them, and they know nothing of libFuzzer.
//! They use only what the other crates offer to the servers and the command line.
//!
//! Where the first bytes of an input choose how the rest is read, `fuzz/seed.py` must agree on them.

mod backup;
mod bidder_files;
mod configuration;
mod json;
mod market;
mod query_logs;
mod saved_file;
mod spelling;
mod text;
mod values;

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 8] = [
    ("text", text::run),
    ("values", values::run),
    ("bidder-files", bidder_files::run),
    ("query-logs", query_logs::run),
    ("configuration", configuration::run),
    ("json", json::run),
    ("backup", backup::run),
    ("market", market::run),
];
