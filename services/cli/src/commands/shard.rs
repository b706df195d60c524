use std::path::PathBuf;

use allot_clock::Clock;
use allot_net::access::Role;
use allot_net::{ClusterFile, Dialer};
use allot_protocol::ShardId;
use allot_shard::RaftConfig;
use anyhow::Result;

use crate::connect::Global;
use crate::exit::Problem;
use crate::server;

/// Run one replica of a shard
#[derive(clap::Args)]
#[command(after_help = "Example:
  allot shard --cluster cluster.toml --advertise 127.0.0.1:7411 --data-dir data/7411")]
pub struct Args {
    /// The file that lists each shard's founding replicas
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    /// The address that others reach this replica at, as the cluster file has it
    #[arg(long, value_name = "ADDR")]
    advertise: String,
    /// Where to listen [default: the advertised address]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// A folder for this replica alone
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// The shard to join, counted from 0, for a replica that the cluster file does not list
    #[arg(long, value_name = "N")]
    shard: Option<usize>,
    /// The machine that it runs on; routers spread leaders evenly over machines [default: the
    /// advertised host]
    #[arg(long, value_name = "NAME", env = "ALLOT_MACHINE")]
    machine: Option<String>,
    /// Checkpoint after this much log, and keep as much for replicas that lag
    #[arg(long, value_name = "KIB", default_value_t = 16 << 10)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1 << 20))]
    log_kib: u32,
    #[command(flatten)]
    network: server::Network,
    #[command(flatten)]
    server: server::Options,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        // Clearing huge pages stalls calls when a checkpoint needs memory, and they hold more of it.
        #[cfg(target_os = "linux")]
        rustix::thread::disable_transparent_huge_pages(true).ok();
        let _telemetry = self.server.telemetry("allot-shard", "info").await?;
        let stop = server::stop_signal()?;
        let cluster = ClusterFile::read(&self.cluster)?;
        let dialer = self.network.dialer(global, Role::Shard, &cluster)?;
        let shard = self.shard_in(&cluster, &dialer).map_err(Problem::Input)?;
        let listener =
            self.server.listen(self.listen.as_ref().unwrap_or(&self.advertise), global).await?;
        let raft = RaftConfig::for_round_trip(dialer.round_trip);
        let config = allot_shard::Config {
            cluster,
            shard,
            advertise: dialer.original(&self.advertise),
            machine: self
                .machine
                .unwrap_or_else(|| self.advertise.rsplit_once(':').unwrap_or_default().0.into()),
            data_dir: self.data_dir,
            raft: RaftConfig { log_bytes: self.log_kib as usize * 1024, ..raft },
            clock: Clock::system(),
            dialer,
            hand_over: true,
        };
        Ok(allot_shard::serve(config, listener, stop).await?)
    }

    fn shard_in(&self, cluster: &ClusterFile, dialer: &Dialer) -> Result<ShardId, String> {
        let (address, file) = (&self.advertise, self.cluster.display());
        allot_net::check_address(address)?;
        let original = dialer.original(address);
        if dialer.resolve(&original) != *address {
            let now = dialer.resolve(address);
            return Err(format!(
                "{file} says that {address} has moved to {now}; advertise that, \
                 or make the line OLD = NEW"
            ));
        }
        // A shard that has been taken out of the file must run until it has handed everything over.
        let stored = allot_shard::stored_shard(&self.data_dir, &original);
        let removed = stored.filter(|it| it.0 == cluster.shards().len());
        match (cluster.shard_of(&original).or(removed), self.shard.map(ShardId)) {
            (Some(listed), Some(given)) if listed != given => {
                Err(format!("{file} lists {address} in {listed}, not in {given}"))
            }
            (Some(shard), _) => Ok(shard),
            (None, Some(shard)) if shard.0 < cluster.shards().len() => Ok(shard),
            (None, Some(shard)) => Err(format!("{file} has no {shard}; they count from 0")),
            (None, None) => Err(format!(
                "{file} does not list {address}; correct --advertise, or pass --shard to join one"
            )),
        }
    }
}
