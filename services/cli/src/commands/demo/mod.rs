mod learning;
mod live;
mod sample;

use std::path::{Path, PathBuf};

use allot_api::v1::{Bidder, BidderUpdate, Policy, UpdateSettingsRequest};
use allot_clock::Clock;
use allot_import::{LogOptions, Queries};
use allot_local::{LocalCluster, Shape};
use allot_offline::{Hindsight, Scenario};
use allot_protocol::{Settings, name_of};
use anyhow::{Result, anyhow};
use serde_json::json;

use self::learning::Earnings;
use super::import::{ReadFlags, bid_count, upload};
use super::replay::{Log, Totals, replay};
use super::simulate::{optimum_json, optimum_line, share};
use crate::connect::{Connection, Global};
use crate::exit::Problem;
use crate::log_flags::LogFlags;
use crate::output::{self, count, money};
use crate::request_flags::RequestFlags;
use crate::server;

const MOST_BIDDERS_SHOWN: usize = 12;

/// Serve a day of queries on a real cluster, and compare the revenue with greedy's and the optimum
///
/// Each policy gets a new cluster of 2 shards of 3 replicas in a temporary folder, with gRPC, Raft,
/// sled and fsync.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  allot demo\n  allot demo --console\n  allot demo --bidders bidders.csv --queries queries.txt"
)]
pub struct Args {
    /// Your bidder file, in place of the sample
    #[arg(long, value_name = "FILE", requires = "queries")]
    bidders: Vec<PathBuf>,
    /// Your query log
    #[arg(long, value_name = "FILE", requires = "bidders")]
    queries: Option<PathBuf>,
    /// Keep a sample market running instead, a minute to each second, with the console open on it
    #[arg(long, conflicts_with_all = ["bidders", "ReadFlags", "LogFlags"])]
    console: bool,
    /// Where that console listens; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = super::console::DEFAULT_ADDRESS, requires = "console")]
    listen: String,
    #[command(flatten)]
    read_flags: ReadFlags,
    #[command(flatten)]
    log_flags: LogFlags,
}

struct Run {
    policy: Policy,
    totals: Totals,
    bidders: Vec<Bidder>,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        server::log_at("error");
        let (folder, stop) = (tempfile::tempdir()?, server::stop_signal()?);
        if self.console {
            return live::run(folder.path(), &self.listen, &self.read_flags, stop, global).await;
        }
        let is_sample = self.queries.is_none();
        let (bidder_files, queries) = match self.queries {
            Some(queries) => (self.bidders, queries),
            None => {
                sample::write(folder.path()).map(|(bidders, queries)| (vec![bidders], queries))?
            }
        };
        let bidders = self.read_flags.read(&bidder_files)?.bidders;
        if queries == Path::new("-") || queries.metadata().is_ok_and(|it| !it.is_file()) {
            return Err(Problem::Input(
                "the queries are read twice, so they must be a file".into(),
            )
            .into());
        }
        let (mut runs, options) = (Vec::new(), self.log_flags.options(&self.read_flags.encoding));
        for policy in [Policy::Msvv, Policy::Greedy] {
            let log = Log::open(&queries, &options)?;
            if runs.is_empty() && !global.json {
                let [bidders, bids] = [bidders.len() as u64, bid_count(&bidders)].map(count);
                let Shape { shards, replicas } = Shape::DEFAULT;
                output::line(format!(
                    "Serving {bidders} bidders with {bids} bids on {shards} shards of {replicas} replicas.\n"
                ))?;
            }
            // The clock stands still, so that no midnight falls into the run.
            let clock = Clock::manual(Clock::system().now());
            let data = folder.path().join(name_of(policy));
            let mut cluster = LocalCluster::start(&data, Shape::DEFAULT, |_| clock.clone()).await?;
            let run =
                stop.run_until_cancelled(serve(&mut cluster, policy, bidders.clone(), log)).await;
            cluster.stop().await?;
            runs.push(run.ok_or_else(|| anyhow!("interrupted"))??);
        }
        let best = hindsight(bidders, &queries, &options)?;
        let learning = is_sample.then(Earnings::simulate).transpose()?;
        if global.json {
            return print_json(&runs, &best, learning);
        }
        print(&runs[0], &runs[1], &best)?;
        learning.map_or(Ok(()), |it| it.print())
    }
}

/// The clusters served the whole log at one instant, whatever times it has.
fn hindsight(
    bidders: Vec<BidderUpdate>,
    queries: &Path,
    options: &LogOptions,
) -> Result<Hindsight> {
    let (queries, now) = (Queries::open(queries, options)?, Clock::system().now());
    let lines = queries
        .map_while(Result::ok)
        .map(|query| (RequestFlags::ONE_SLOT.request_of(query), Some(now)));
    let scenario = Scenario::new(bidders, allot_offline::Log::of_requests(lines, now)?);
    Ok(scenario.hindsight(Settings::default())?)
}

async fn serve(
    cluster: &mut LocalCluster,
    policy: Policy,
    bidders: Vec<BidderUpdate>,
    log: Log,
) -> Result<Run> {
    let address = cluster.add_router(server::listen("127.0.0.1:0").await?, Clock::system()).await?;
    let connection = Connection::to(&address.to_string()).await?;
    let change = UpdateSettingsRequest { policy: policy.into(), ..Default::default() };
    connection.admin().update_settings(change).await?;
    upload(&connection, bidders).await?;
    let totals = replay(&connection, log, RequestFlags::ONE_SLOT).await?;
    totals.check()?;
    Ok(Run { policy, totals, bidders: connection.bidders().await? })
}

fn print_json(runs: &[Run], best: &Hindsight, learning: Option<Earnings>) -> Result<()> {
    let policies = runs.iter().map(|Run { policy, totals, .. }| {
        json!({ "name": name_of(policy), "filled": totals.filled, "revenue_micros": totals.revenue_micros })
    });
    let mut json = optimum_json(best);
    json["queries"] = runs[0].totals.queries.into();
    json["policies"] = policies.collect();
    json["learning"] = learning.map(|it| it.json()).into();
    output::json(json)
}

fn print(msvv: &Run, greedy: &Run, best: &Hindsight) -> Result<()> {
    let mut pairs: Vec<_> = msvv.bidders.iter().zip(&greedy.bidders).collect();
    pairs.sort_by_key(|(bidder, _)| -bidder.daily_budget_micros);
    let spent = |bidder: &Bidder| money(bidder.spent_today_micros + bidder.held_micros);
    let rows = pairs.iter().take(MOST_BIDDERS_SHOWN).map(|(ours, greedy)| {
        [ours.id.clone(), money(ours.daily_budget_micros), spent(ours), spent(greedy)]
    });
    output::line(output::table(
        ["bidder", ">daily budget", ">spent, msvv", ">spent, greedy"],
        rows,
    ))?;
    if pairs.len() > MOST_BIDDERS_SHOWN {
        output::line(format!("and {} more", count((pairs.len() - MOST_BIDDERS_SHOWN) as u64)))?;
    }
    let rows = [msvv, greedy].map(|Run { policy, totals, .. }| {
        let (revenue, share) = (money(totals.revenue_micros), share(totals.revenue_micros, best));
        [name_of(policy), count(totals.queries), count(totals.filled), revenue, share]
    });
    output::line(format!(
        "\n{}\n\n{}",
        output::table(["policy", ">queries", ">filled", ">revenue", ">of the optimum"], rows),
        optimum_line(best),
    ))?;
    let (ours, theirs) = (msvv.totals.revenue_micros, greedy.totals.revenue_micros);
    output::line(match (ours - theirs) as f64 / theirs as f64 * 100.0 {
        _ if ours == theirs => "Both earned the same on these queries.".into(),
        gain => {
            let (gain, way) = (gain.abs(), if ours > theirs { "more" } else { "less" });
            format!("msvv earned {gain:.1}% {way} than greedy on the same queries.")
        }
    })
}
