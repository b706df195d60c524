use std::path::{Path, PathBuf};

use allot_api::v1::{
    BidList, BidderUpdate, GetBidderRequest, GetBidderResponse, GetSettingsRequest, Policy,
    Pricing, PutPlanRequest, UpdateSettingsRequest,
};
use allot_auction::Micros;
use allot_import::Queries;
use allot_offline::{Forecast, Plan};
use allot_protocol::{BidderTerms, Settings, TermsUpdate};
use anyhow::{Context, Result};
use serde_json::json;
use tonic::Code;

use crate::connect::{Connection, Global};
use crate::exit::Problem;
use crate::log_flags::LogFlags;
use crate::output::{self, count, money};
use crate::values::AuctionFlags;

const DAY_SECONDS: i64 = 24 * 3600;

/// Work out the best allocation of an expected day, for the forecast policy to follow
///
/// The plan is for the cluster's bidders and their whole daily budgets. It stays in force until
/// the next one.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  allot plan yesterday.txt && allot config set policy forecast
  allot plan --clear")]
pub struct Args {
    /// An earlier log, or a table with queries and their counts or impressions; - is standard input
    #[arg(required_unless_present = "clear")]
    file: Option<PathBuf>,
    /// Remove the plan
    #[arg(long, conflicts_with_all = ["file", "dry_run"])]
    clear: bool,
    #[command(flatten)]
    auction: AuctionFlags,
    /// Solve it, and upload nothing
    #[arg(long)]
    dry_run: bool,
    /// The file's encoding, where it leaves it in doubt
    #[arg(long, value_name = "LABEL")]
    encoding: Option<String>,
    #[command(flatten)]
    log_flags: LogFlags,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let Some(file) = &self.file else {
            global.connect().await?.admin().put_plan(PutPlanRequest::default()).await?;
            return match global.json {
                true => output::json(json!({ "cleared": true })),
                false => output::line("Removed the plan."),
            };
        };
        let forecast =
            read_forecast(Queries::open(file, &self.log_flags.options(&self.encoding))?, file)?;
        let example = format!("{:.200}", forecast.example());
        let connection = global.connect().await?;
        let mut admin = connection.admin();
        let stored = admin.get_settings(GetSettingsRequest {}).await?.into_inner().settings;
        let stored = Settings::try_from(stored.unwrap_or_default()).map_err(anyhow::Error::msg)?;
        let settings = stored.updated(&UpdateSettingsRequest {
            pricing: Pricing::First.into(),
            reserve_micros: Some(stored.reserve(self.auction.reserve).get()),
            ..Default::default()
        });
        let settings = settings.map_err(Problem::Input)?;
        let (bidders, now) = bidders(&connection).await?;
        let slots = self.auction.slots as usize;
        // The runtime must go on answering the router's pings while the solver works.
        let solve = move || forecast.plan(&bidders, settings, slots, now..now + DAY_SECONDS);
        let plan = tokio::task::spawn_blocking(solve).await??;
        warn_if_approximate(&plan);

        let (queries, revenue) = (plan.request.queries.len() as u64, plan.revenue.get());
        if queries == 0 {
            let cause = format!(
                "no bidder that can serve bids on any query of {}, such as {example:?}",
                file.display()
            );
            return Err(Problem::Input(cause).into());
        }
        if !self.dry_run {
            let put = admin.put_plan(plan.request).await.context("the plan was not uploaded")?;
            if put.get_ref().unknown_shares > 0 {
                output::warn("bidders were deleted while the plan was made; run this again");
            }
            if stored.policy() != Policy::Forecast {
                output::warn("the plan is followed only after `allot config set policy forecast`");
            }
        }
        if global.json {
            return output::json(json!({
                "queries": queries, "revenue_micros": revenue, "optimal": plan.is_optimal,
                "uploaded": !self.dry_run,
            }));
        }
        output::line(format!(
            "{} a plan for {} distinct queries. A day as expected would earn {}.",
            if self.dry_run { "Would upload" } else { "Uploaded" },
            count(queries),
            money(revenue),
        ))
    }
}

/// The cluster's bidders as they would be at the start of their day, and the cluster's time.
async fn bidders(connection: &Connection) -> Result<(Vec<BidderUpdate>, i64)> {
    let status = connection.admin().get_status(allot_api::v1::GetStatusRequest {}).await?;
    let now = status.get_ref().shards.iter().map(|shard| shard.time).max().unwrap_or(0);
    let mut updates = Vec::new();
    for bidder in connection.bidders().await?.into_iter().filter(|bidder| !bidder.paused) {
        let request = GetBidderRequest { id: bidder.id.clone() };
        let GetBidderResponse { mut bids, learned_click_rates_ppm: learned, .. } =
            match connection.admin().get_bidder(request).await {
                Err(status) if status.code() == Code::NotFound => continue,
                answer => answer?.into_inner(),
            };
        bids.iter_mut().zip(learned).for_each(|(bid, rate)| bid.click_rate_ppm = rate);
        let spent_before = Micros::clamped(bidder.spent_total_micros - bidder.spent_today_micros);
        let mut terms = BidderTerms::from(&bidder);
        terms.lifetime_budget = terms.lifetime_budget.map(|it| it.minus(spent_before));
        let update = TermsUpdate::from(terms).for_bidder(bidder.id);
        updates.push(BidderUpdate { bids: Some(BidList { bids }), ..update });
    }
    Ok((updates, now))
}

/// Reads a whole file, and prints the warnings.
pub fn read_forecast(queries: Queries, path: &Path) -> Result<Forecast> {
    let (mut queries, mut forecast) = (queries.counted(), Forecast::default());
    let mut any = false;
    for query in &mut queries {
        let query = query?;
        any |= query.count > 0;
        forecast.add(query.text, query.time, query.count);
    }
    queries.warnings().iter().for_each(output::warn);
    if !any {
        return Err(Problem::Input(format!("{}: there are no queries", path.display())).into());
    }
    Ok(forecast)
}

pub fn warn_if_approximate(plan: &Plan) {
    if !plan.is_optimal {
        output::warn("the LP is too large or too hard to solve, so the plan is approximate");
    }
}
