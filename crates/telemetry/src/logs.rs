//! Logs on standard error.

use std::backtrace::Backtrace;
use std::io::{IsTerminal, stderr};
use std::panic::PanicHookInfo;

use tracing_subscriber::EnvFilter;

use crate::stderr::{Stderr, write_last_words};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    /// One object to a line.
    Json,
}

/// Logs Allot's events from `level` up, unless `RUST_LOG` says otherwise. From then on, a panic that is
/// not [caught](allot_panics::catch) ends the process.
pub fn log_to_stderr(level: &str, format: LogFormat) {
    std::panic::set_hook(Box::new(end_unless_caught));
    let filter = EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| EnvFilter::new(format!("warn,raft_engine=error,allot={level}")));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(Stderr::new);
    // Reporting that standard error is closed would need standard error, and panic.
    let logs = logs.log_internal_errors(false);
    match format {
        LogFormat::Text => logs.with_target(false).with_ansi(stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).with_span_list(false).init(),
    }
}

/// The usual hook would wait for a reader of standard error, and leave a server that has broken an
/// invariant to serve on with one task missing.
fn end_unless_caught(panic: &PanicHookInfo<'_>) {
    if !allot_panics::will_be_caught(panic) {
        write_last_words(&format!("{panic}\n{}\n", Backtrace::capture()));
        std::process::abort();
    }
}
