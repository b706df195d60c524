use std::path::PathBuf;

use allot_clock::Clock;
use allot_local::{LocalCluster, Shape};
use anyhow::Result;
use serde_json::json;

use crate::connect::{DEFAULT_ADDRESS, Global};
use crate::exit::Problem;
use crate::{output, server};

/// Run a whole cluster in this process
#[derive(clap::Args)]
#[command(after_help = "Examples:
  allot dev --data-dir allot-data
  allot dev --manual-clock 2026-03-01T12:00:00Z    then: allot clock advance 24h")]
pub struct Args {
    /// Where the router listens; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    listen: String,
    /// Keep the data here [default: a temporary folder, removed at the end]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// [default: 2, or what the folder has]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    shards: Option<u8>,
    /// Of each shard [default: 3, or what the folder has]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=7))]
    replicas: Option<u8>,
    /// Stop the clock at this time, or at the present, until `allot clock` moves it
    #[arg(long, value_name = "TIME")]
    manual_clock: Option<Option<String>>,
    #[command(flatten)]
    server: server::Options,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let _telemetry = self.server.telemetry("allot-dev", "warn").await?;
        let stop = server::stop_signal()?;
        let clock = match &self.manual_clock {
            Some(Some(time)) => {
                Clock::manual(allot_import::parse_time(time, "UTC", false).map_err(Problem::Input)?)
            }
            Some(None) => Clock::manual(Clock::system().now()),
            None => Clock::system(),
        };
        if global.credentials.is_some() {
            let cause = "`allot dev` takes no credentials; secure `allot router` and `allot shard`";
            return Err(Problem::Input(cause.into()).into());
        }
        let listener = self.server.listen(&self.listen, global).await?;
        let temporary;
        let folder = match &self.data_dir {
            Some(folder) => folder.as_path(),
            None => {
                temporary = tempfile::tempdir()?;
                temporary.path()
            }
        };
        let usual = Shape::stored(folder)?.unwrap_or(Shape::DEFAULT);
        let shards = self.shards.map_or(usual.shards, usize::from);
        let replicas = self.replicas.map_or(usual.replicas, usize::from);

        let mut cluster =
            LocalCluster::start(folder, Shape { shards, replicas }, |_| clock.clone()).await?;
        let serving = async {
            let address = cluster.add_router(listener, clock).await?;
            if global.json {
                output::line(
                    json!({ "endpoint": address.to_string(), "shards": shards, "replicas": replicas }),
                )?;
            } else {
                let folder = folder.display();
                let shards = output::quantity(shards as u64, "shard");
                let replicas = output::quantity(replicas as u64, "replica");
                output::line(format!("Serving on {address}: {shards} of {replicas}, in {folder}"))?;
            }
            Err(cluster.failure().await)
        };
        let served = stop.run_until_cancelled(serving).await.unwrap_or(Ok(()));
        served.and(cluster.stop().await)
    }
}
