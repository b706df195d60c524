//! `allot`: the servers and the operator's commands, with a file for each command.

mod commands;
mod connect;
mod exit;
mod log_flags;
mod output;
mod request_flags;
mod server;
mod terms;
mod values;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const TASKS_BETWEEN_READS: u32 = 7;

const EXAMPLES: &str = "\
Examples:
  allot demo                        see a real cluster serve a sample day
  allot dev                         run a cluster on this machine, and then:
  allot import bidders.csv          load bidders and their bids
  allot replay queries.txt          serve a log of queries
  allot explain 'trail shoes'       see who would win, and why

Exit codes: 0 done, 1 failed, 2 bad usage or input, 3 the cluster is not available, 4 not allowed.";

/// Decides which ads a query gets, without ever overspending a budget.
#[derive(Parser)]
#[command(name = "allot", version, long_version = long_version(), after_help = EXAMPLES)]
struct Cli {
    #[command(flatten)]
    global: connect::Global,
    #[command(subcommand)]
    command: commands::Command,
}

fn long_version() -> &'static str {
    let (release, version) = (env!("CARGO_PKG_VERSION"), allot_protocol::version::current());
    format!("{release} (version {version} of the protocol and the data)").leak()
}

fn main() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    let mut runtime = match command.threads() {
        1 => tokio::runtime::Builder::new_current_thread(),
        threads => {
            let mut runtime = tokio::runtime::Builder::new_multi_thread();
            runtime.worker_threads(threads);
            runtime
        }
    };
    // A step of a large round takes a millisecond, so Tokio's default would leave the network unread
    // for dozens of them, with small calls waiting in it.
    runtime.event_interval(TASKS_BETWEEN_READS);
    exit::code(runtime.enable_all().build().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(command.run(&global));
        // A thread may be stuck reading standard input or looking up a name.
        runtime.shutdown_background();
        result
    }))
}
