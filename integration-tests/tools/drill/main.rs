//! Measurements on real processes that are too slow, or too much about time, to be tests.
//!
//!     cargo build --release
//!     cargo run --release -p allot-tools --bin drill -- target/release/allot DRILL

mod bad_disk;
mod failover;
mod first_release;
mod heavy;
mod last_release;
mod limits;
mod listings;
mod moves;
mod pressure;
mod reshard;
mod snapshot;
mod sync_trace;

use std::process::ExitCode;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
    let binary = arguments.first().and_then(|path| std::fs::canonicalize(path).ok());
    let held = match (binary, arguments.get(1).copied()) {
        (Some(binary), Some("bad-disk")) => bad_disk::run(&binary).await,
        (Some(binary), Some("first-release"))
            if let Some(Ok(old)) = arguments.get(2).map(std::fs::canonicalize) =>
        {
            first_release::run(&binary, &old).await
        }
        (Some(binary), Some("last-release"))
            if let Some(Ok(old)) = arguments.get(2).map(std::fs::canonicalize) =>
        {
            last_release::run(&binary, &old).await
        }
        (Some(binary), Some("moves")) => moves::run(&binary, arguments.get(2).copied()).await,
        (Some(binary), Some("failover")) => failover::run(&binary).await,
        (Some(binary), Some("limits")) => limits::run(&binary, arguments.get(2).copied()).await,
        (_, Some("send")) if let [.., case, router] = arguments[..] => {
            return ExitCode::from(u8::from(!limits::send(case, router).await));
        }
        (Some(binary), Some("reshard"))
            if let Some(Ok(folder)) = arguments.get(2).map(std::fs::canonicalize) =>
        {
            reshard::run(&binary, &folder).await
        }
        (Some(binary), Some("snapshot")) => snapshot::run(&binary).await,
        (Some(binary), Some("sync-trace")) => sync_trace::run(&binary).await,
        _ => {
            eprintln!(
                "usage: drill PATH/TO/allot bad-disk | failover | first-release PATH/TO/OLD/allot | \
                 last-release PATH/TO/OLD/allot | limits [CASE] | moves [CASE] | reshard FOLDER | snapshot | sync-trace"
            );
            return ExitCode::from(2);
        }
    };
    println!("{} passed, {} failed", u8::from(held), u8::from(!held));
    ExitCode::from(u8::from(!held))
}
