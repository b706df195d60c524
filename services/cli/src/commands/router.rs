use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use allot_clock::Clock;
use allot_net::ClusterFile;
use allot_net::access::Role;
use allot_router::{GrpcNetwork, Options, Router};
use anyhow::{Result, anyhow};
use tokio_util::sync::CancellationToken;

use crate::connect::DEFAULT_ADDRESS;
use crate::connect::Global;
use crate::server;

/// Run a router, which ad servers and operators call
#[derive(clap::Args)]
#[command(after_help = "Example:\n  allot router --cluster cluster.toml --listen 127.0.0.1:7400")]
pub struct Args {
    /// The file that lists each shard's replicas
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    listen: String,
    /// [default: half the cores, up to 8]
    #[arg(long, value_name = "N")]
    pub threads: Option<NonZeroUsize>,
    /// From this many distinct queries in a round, followers score it too, for one more round trip; 0 is never
    #[arg(long, value_name = "N", default_value_t = Options::LARGE_ROUND)]
    large_round: usize,
    #[command(flatten)]
    network: server::Network,
    #[command(flatten)]
    server: server::Options,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let _telemetry = self.server.telemetry("allot-router", "info").await?;
        let drain = server::stop_signal()?;
        let cluster = ClusterFile::read(&self.cluster)?;
        let dialer = self.network.dialer(global, Role::Router, &cluster)?;
        let listener = self.server.listen(&self.listen, global).await?;
        let network = Arc::new(GrpcNetwork::new(dialer));
        let seed = getrandom::u64().map_err(|error| anyhow!("no randomness: {error}"))?;
        let options = Options {
            seed,
            large_round: if self.large_round == 0 { usize::MAX } else { self.large_round },
            part_bytes: None,
        };
        let router =
            Router::start(&cluster, network, options, Clock::system(), CancellationToken::new());
        tracing::info!(address = %listener.local_addr()?, "the router is listening");
        Ok(allot_router::serve(router, listener, drain).await?)
    }
}
