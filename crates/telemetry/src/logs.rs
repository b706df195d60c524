//! Logs on standard error.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::EnvFilter;

use crate::stderr::Stderr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    /// One object to a line.
    Json,
}

/// Logs Allot's events from `level` up, unless `RUST_LOG` says otherwise.
pub fn log_to_stderr(level: &str, format: LogFormat) {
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
