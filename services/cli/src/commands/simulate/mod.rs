mod chart;
mod comparison;
mod page;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use allot_api::v1::{ClickRates, CloseVariants, Policy, Pricing, UpdateSettingsRequest};
use allot_auction::{ClickRate, Micros};
use allot_clock::Clock;
use allot_import::{LogOptions, Queries};
use allot_offline::{Clicks, Log, Scenario};
use allot_protocol::{Settings, name_of, parse_name};
use anyhow::{Context, Result};

use self::comparison::Comparison;
pub use self::comparison::{optimum_json, optimum_line, share};
use super::config::trust_percent;
use super::generate::{Name, Shape};
use super::import::{ReadFlags, bid_count, mention_close_variants};
use super::plan::{read_forecast, warn_if_approximate};
use super::profile;
use crate::connect::Global;
use crate::exit::Problem;
use crate::log_flags::{LogFlags, open_other, warn_if_few_filled};
use crate::request_flags::RequestFlags;
use crate::{output, values};

/// How many points a line on the page has.
const MARKS: usize = 96;

/// Show what each policy would earn on a log, against the best in hindsight; needs no cluster
///
/// A log without times is spread evenly over one day. Each placement is billed its expected price at
/// once: under click billing, price × click rate. With --guess or --click-rates learned, clicks are
/// drawn and billed instead.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  allot simulate --bidders bidders.csv --queries today.txt --html report.html
  allot simulate --bidders bidders.csv --queries today.txt --forecast yesterday.txt
  allot simulate --instance triangle --policy msvv --policy ranking")]
pub struct Args {
    /// A bidder file, as `allot import` takes it
    #[arg(long, value_name = "FILE", required_unless_present = "instance")]
    bidders: Vec<PathBuf>,
    /// The query log
    #[arg(long, value_name = "FILE", required_unless_present = "instance")]
    queries: Option<PathBuf>,
    /// One of the paper's instances, in place of files
    #[arg(long, value_name = "NAME", conflicts_with_all = ["bidders", "queries"])]
    instance: Option<Name>,
    /// An earlier log, or queries with their counts or impressions, for the forecast policy to plan from
    #[arg(long, value_name = "FILE")]
    forecast: Option<PathBuf>,
    /// An earlier log with times, as the traffic profile of adaptive and smooth pacing [default: the forecast's]
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,
    /// Give each weekday its own profile
    #[arg(long, requires = "profile")]
    weekly: bool,
    /// given or learned; with learned, clicks are drawn at the files' rates
    #[arg(long, value_name = "HOW", default_value = "given", value_parser = parse_name::<ClickRates>)]
    click_rates: ClickRates,
    /// Draw clicks at the files' rates, but give every bid this one, such as 3%
    #[arg(long, value_name = "RATE", value_parser = allot_import::parse_click_rate)]
    guess: Option<ClickRate>,
    /// msvv, greedy, balance, naive, slabs, ranking, adaptive or forecast [default: all that apply]
    #[arg(long = "policy", value_name = "NAME", value_parser = parse_name::<Policy>)]
    #[arg(value_delimiter = ',')]
    policies: Vec<Policy>,
    /// first, next-bid, next-alive-bid or gsp
    #[arg(long, value_name = "NAME", default_value = "first", value_parser = parse_name::<Pricing>)]
    pricing: Pricing,
    #[command(flatten)]
    request_flags: RequestFlags,
    /// A language such as english, in which keywords match other forms of their words
    #[arg(long, value_name = "LANGUAGE", default_value = "off", value_parser = parse_name::<CloseVariants>)]
    close_variants: CloseVariants,
    /// Let keywords match whatever their accents
    #[arg(long)]
    ignore_accents: bool,
    /// The balance that a wallet of the bidder files starts with; may be repeated [default: no limit]
    #[arg(long = "wallet", value_name = "ID=AMOUNT", value_parser = values::named_amount)]
    wallets: Vec<(String, Micros)>,
    /// The k of slabs
    #[arg(long, value_name = "K")]
    slabs: Option<u32>,
    /// The m of ranking
    #[arg(long, value_name = "M")]
    representatives: Option<u32>,
    /// The α of forecast
    #[arg(long, value_name = "ALPHA", value_parser = trust_percent)]
    trust: Option<u32>,
    /// Run on this many random orders of each day's queries, and give the mean
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    shuffles: Option<u16>,
    /// For shuffles, clicks, ranking and the instance
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Also write a page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    shape: Shape,
    #[command(flatten)]
    read_flags: ReadFlags,
    #[command(flatten)]
    log_flags: LogFlags,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<()> {
        let policies = self.settings()?;
        let (mut scenario, first_query) = self.scenario(&policies)?;
        let marks = scenario.marks(if self.html.is_some() { MARKS } else { 0 });
        let seeds = (0..self.shuffles.unwrap_or(0)).map(|it| self.seed.wrapping_add(it.into()));
        let comparison = Comparison::make(&mut scenario, &policies, seeds.collect(), marks)?;
        if let Some(first) = first_query {
            let filled = comparison.policies.iter().map(|it| it.filled()).max().unwrap_or(0);
            warn_if_few_filled(filled, comparison.queries, &first);
        }
        if let Some(path) = &self.html {
            std::fs::write(path, page::render(&comparison, &self.inputs(&scenario, &policies)))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        if global.json { output::json(comparison.json()) } else { output::line(comparison.text()) }
    }

    /// One for each policy to run.
    fn settings(&self) -> Result<Vec<Settings>, Problem> {
        let settings = |policy: Policy| {
            if policy == Policy::Forecast && self.forecast.is_none() {
                return Err("the forecast policy needs --forecast FILE".into());
            }
            Settings::default().updated(&UpdateSettingsRequest {
                policy: policy.into(),
                pricing: self.pricing.into(),
                reserve_micros: Some(self.request_flags.auction.reserve.get()),
                slabs: self.slabs,
                representatives: self.representatives,
                ranking_seed: Some(self.seed),
                trust_percent: self.trust,
                close_variants: self.close_variants.into(),
                click_rates: self.click_rates.into(),
                ignore_accents: Some(self.ignore_accents),
                ..Default::default()
            })
        };
        // This one goes with every pricing, so what it refuses is a bad flag.
        settings(Policy::Msvv).map_err(Problem::Input)?;
        if self.policies.is_empty() {
            let all = allot_protocol::values_of::<Policy>();
            return Ok(all.filter_map(|policy| settings(policy).ok()).collect());
        }
        let named = |it: &Policy| settings(*it).map_err(|why| format!("{}: {why}", name_of(it)));
        self.policies.iter().map(named).collect::<Result<_, _>>().map_err(Problem::Input)
    }

    /// What was run, for the page to state.
    fn inputs(&self, scenario: &Scenario, policies: &[Settings]) -> Vec<(&'static str, String)> {
        let name = |path: &PathBuf| {
            path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned()
        };
        let (bidders, instance) = (scenario.bidders(), self.instance.map(name_of));
        let count = output::quantity(bidders.len() as u64, "bidder");
        let bids = output::quantity(bid_count(bidders), "bid");
        let budgets =
            bidders.iter().map(|it| it.daily_budget_micros()).fold(0, i64::saturating_add);
        let files =
            instance.clone().unwrap_or(Vec::from_iter(self.bidders.iter().map(name)).join(", "));
        let period = scenario.log().period();
        let [start, end] = [period.start, period.end].map(output::time);
        let of = |policy, value: fn(&Settings) -> String| {
            policies.iter().find(|it| it.policy() == policy).map(value)
        };
        let inputs = [
            (
                "Bidders",
                Some(format!(
                    "{files}: {count}, {bids}, daily budgets of {} in all",
                    output::money(budgets)
                )),
            ),
            (
                "Queries",
                self.queries
                    .as_ref()
                    .map(name)
                    .or(instance)
                    .map(|log| format!("{log}, from {start} to {end}")),
            ),
            ("Forecast", self.forecast.as_ref().map(name)),
            ("Traffic profile", self.profile.as_ref().map(name)),
            ("Pricing", Some(name_of(self.pricing))),
            ("Slots", Some(self.request_flags.auction.slots.max(1).to_string())),
            ("Reserve", Some(self.request_flags.auction.reserve.to_string())),
            ("Close variants", Some(name_of(self.close_variants))),
            ("Accents", Some(if self.ignore_accents { "ignored" } else { "count" }.into())),
            ("Slabs", of(Policy::Slabs, |it| it.slabs.to_string())),
            ("Representatives", of(Policy::Ranking, |it| it.representatives.to_string())),
            ("Trust", of(Policy::Forecast, |it| (f64::from(it.trust_percent) / 100.0).to_string())),
            ("Click rates", Some(name_of(self.click_rates))),
            (
                "Guessed click rate",
                self.guess.and_then(|it| output::rate(it.millionths())).map(|it| it.to_string()),
            ),
            (
                "Wallets with a balance",
                (!scenario.wallets.is_empty()).then(|| scenario.wallets.len().to_string()),
            ),
            ("Seed", Some(self.seed.to_string())),
        ];
        inputs.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }

    /// Also gives the first query of a log, as it was read.
    fn scenario(&self, policies: &[Settings]) -> Result<(Scenario, Option<String>)> {
        let (options, mut first) = (self.log_flags.options(&self.read_flags.encoding), None);
        let mut scenario = match &self.queries {
            Some(queries) => {
                let import = self.read_flags.read(&self.bidders)?;
                if import.has_export && self.close_variants == CloseVariants::Off {
                    mention_close_variants("pass --close-variants english");
                }
                let log = read_log(queries, &options, &self.request_flags, &mut first)?;
                let draws = self.guess.is_some() || self.click_rates == ClickRates::Learned;
                let clicks = draws.then_some(Clicks { guess: self.guess, seed: self.seed });
                let scenario = Scenario::with_clicks(import.bidders, log, clicks);
                if draws && !scenario.draws_clicks() {
                    output::warn(
                        "no bidder pays per click, so there are no rates to guess or learn",
                    );
                }
                scenario
            }
            None => {
                let name = self.instance.context("name --queries or --instance")?;
                let (bidders, queries) = self.shape.generate(name, self.seed);
                Scenario::new(bidders, Log::new(queries.map(|query| (query, None)), 0)?)
            }
        };
        scenario.wallets = self.wallets.iter().cloned().collect();
        let named: BTreeSet<_> =
            scenario.bidders().iter().map(|it| it.wallet()).filter(|it| !it.is_empty()).collect();
        if let Some(id) = scenario.wallets.keys().find(|id| !named.contains(id.as_str())) {
            return Err(Problem::Input(format!("no bidder has wallet {id:?}")).into());
        }
        if let unlimited @ 1.. = named.len() - scenario.wallets.len() {
            output::warn(format!(
                "no limit is assumed for {}; give balances with --wallet ID=AMOUNT",
                output::quantity(unlimited as u64, "wallet")
            ));
        }
        scenario.slots = self.request_flags.auction.slots as usize;
        if let Some(path) = &self.forecast {
            let forecast = read_forecast(open_other(path, &options)?, path)?;
            scenario.profile = forecast.profile();
            if let Some(settings) = policies.iter().find(|it| it.policy() == Policy::Forecast) {
                let period = scenario.log().period();
                let plan = forecast.plan(scenario.bidders(), *settings, scenario.slots, period)?;
                warn_if_approximate(&plan);
                scenario.plan = plan.request;
            }
        }
        if let Some(path) = &self.profile {
            scenario.profile = profile::of_log(open_other(path, &options)?, path, self.weekly)?;
        }
        Ok((scenario, first))
    }
}

/// Reads a whole log, keeps its `first` query, and prints the warnings.
fn read_log(
    path: &Path,
    options: &LogOptions,
    flags: &RequestFlags,
    first: &mut Option<String>,
) -> Result<Log> {
    let (mut queries, mut failure) = (Queries::open(path, options)?, None);
    let lines = queries.by_ref().map_while(|line| line.map_err(|error| failure = Some(error)).ok());
    let lines = lines.inspect(|query| _ = first.get_or_insert_with(|| query.text.clone()));
    let log = lines.map(|query| (query.time, flags.request_of(query))).map(|(time, it)| (it, time));
    let log = Log::of_requests(log, Clock::system().now());
    failure.map_or(Ok(()), Err)?;
    queries.warnings().iter().for_each(output::warn);
    Ok(log.map_err(|cause| Problem::Input(format!("{}: {cause}", path.display())))?)
}
