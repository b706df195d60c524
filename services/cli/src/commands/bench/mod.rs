mod load;
mod tally;

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use allot_import::Queries;
use allot_protocol::limits;
use anyhow::Result;
use futures::future::try_join_all;

use self::load::Load;
use crate::connect::Global;
use crate::exit::Problem;
use crate::log_flags::LogFlags;
use crate::request_flags::RequestFlags;

/// Put load on a cluster, and report its rate and latency; the winners are charged
#[derive(clap::Args)]
#[command(after_help = "Examples:
  allot bench queries.txt --callers 64
  allot bench queries.txt --rate 20000 --seconds 60
  allot bench queries.txt --stream --request-ids")]
pub struct Args {
    /// A query log, which is sent again and again
    file: PathBuf,
    #[arg(long, value_name = "N", default_value = "10")]
    seconds: NonZeroU32,
    /// Stop at the end of the log, if that comes first
    #[arg(long)]
    once: bool,
    /// How many callers or streams, each of which goes on as soon as it can
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    callers: u16,
    /// Send this many queries a second, answered or not; latency counts from when each was due
    #[arg(long, value_name = "N")]
    rate: Option<NonZeroU32>,
    /// Use AllocateStream in place of Allocate
    #[arg(long)]
    stream: bool,
    /// Call through the Rust client, which gathers calls into batches and gives each a request id
    #[arg(long, conflicts_with = "stream")]
    client: bool,
    /// Queries in each message of a stream
    #[arg(long, value_name = "N", default_value_t = 512, requires = "stream")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=limits::BATCH as i64))]
    batch: u16,
    /// Give every query a request id
    #[arg(long)]
    request_ids: bool,
    /// Click on ads that are billed per click, at their click rates
    #[arg(long)]
    clicks: bool,
    /// The deadline of each unary call
    #[arg(long, value_name = "MS", conflicts_with = "stream")]
    deadline_ms: Option<NonZeroU32>,
    #[command(flatten)]
    request_flags: RequestFlags,
    /// The file's encoding, where it leaves it in doubt
    #[arg(long, value_name = "LABEL")]
    encoding: Option<String>,
    #[command(flatten)]
    log_flags: LogFlags,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let mut log = Queries::open(&self.file, &self.log_flags.options(&self.encoding))?;
        let queries = log
            .by_ref()
            .map(|query| query.map(|it| self.request_flags.request_of(it)))
            .collect::<Result<Vec<_>, _>>()?;
        log.warnings().iter().for_each(crate::output::warn);
        if queries.is_empty() {
            return Err(Problem::Input(format!("{} has no queries", self.file.display())).into());
        }
        let time = Duration::from_secs(self.seconds.get().into());
        let load = Load::new(global.connect().await?, queries, time, &self);
        let callers = 0..self.callers;
        let rate = self.rate.map(|rate| f64::from(rate.get()));
        match rate {
            _ if self.stream => {
                let each = rate.map(|rate| rate / f64::from(self.callers));
                try_join_all(callers.map(|_| load.stream(self.batch.into(), each)))
                    .await
                    .map(drop)?;
            }
            Some(rate) => load.call_at(rate).await,
            None => load.call_in_turn(self.callers.into()).await,
        }
        load.finish().await.print(global)
    }
}
