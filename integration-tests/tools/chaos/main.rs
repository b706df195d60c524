//! Chaos on the Compose cluster. Each scenario runs under load, and the auditor checks it.
//!
//!     cargo build --release
//!     cargo run --release -p allot-tools --bin chaos -- target/release/allot [SCENARIO]...

mod compose;
mod probes;
mod reshard;
mod restarts;
mod scenarios;
mod squatters;

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use allot_testkit::audit::{GrpcClient, Intensity, Load, Summary, Violation};

use crate::compose::Compose;
use crate::scenarios::{ANSWERS, SCENARIOS, inflict};

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let Some((binary, chosen)) = arguments
        .split_first()
        .filter(|(_, chosen)| chosen.iter().all(|it| SCENARIOS.contains(&it.as_str())))
    else {
        eprintln!("usage: chaos PATH/TO/allot [{}]...", SCENARIOS.join(" | "));
        return ExitCode::from(2);
    };
    let run = async {
        let cluster = Compose::up(Path::new(binary)).await;
        let (mut passed, mut failed) = (0, 0);
        for (seed, name) in
            (0..).zip(SCENARIOS).filter(|it| chosen.is_empty() || chosen.contains(&it.1.into()))
        {
            let result = audited(&cluster, name, seed).await;
            println!("{name}: {result:?}");
            *if result.is_ok() { &mut passed } else { &mut failed } += 1;
        }
        println!("{passed} passed, {failed} failed");
        ExitCode::from(u8::from(failed > 0))
    };
    // Dropping the run removes its containers.
    tokio::select! {
        code = run => code,
        _ = tokio::signal::ctrl_c() => ExitCode::FAILURE,
    }
}

async fn audited(cluster: &Compose, name: &str, seed: u64) -> Result<Summary, Violation> {
    let load =
        Load::start(Arc::new(GrpcClient(cluster.routers.clone())), name, seed, Intensity::REAL)
            .await?;
    load.flow(ANSWERS).await?;
    inflict(cluster, name, &load).await?;
    cluster.until_whole().await;
    load.flow(ANSWERS).await?;
    load.audit().await
}
