//! What learning click rates earns: three simulated days of an invented shop that bills per click.

use allot_api::v1::{Bid, BidList, BidderUpdate, Billing, ClickRates, UpdateSettingsRequest};
use allot_auction::ClickRate;
use allot_offline::{Clicks, Error, Log, Scenario};
use allot_protocol::Settings;
use anyhow::Result;
use fastrand::Rng;
use serde_json::{Value, json};

use crate::output::{self, money};

const SELLERS: usize = 20;
const KEYWORDS: usize = 20;
const QUERIES_A_DAY: i64 = 10_000;
const DAYS: usize = 3;
/// Queries come in bursts this far apart, which keeps the simulation short.
const BURST_SECONDS: i64 = 1800;
const GUESS_PPM: u32 = 50_000;
const DAY_SECONDS: i64 = 86_400;

/// What was billed on each day, for each way to come by click rates.
pub struct Earnings([(&'static str, Vec<i64>); 3]);

fn sellers(random: &mut Rng) -> Vec<BidderUpdate> {
    let sellers = (0..SELLERS).map(|seller| {
        let appeal = 4_f64.powf(2.0 * random.f64() - 1.0);
        let bids = (seller % 3..KEYWORDS).step_by(3).map(|keyword| Bid {
            keyword: format!("product {keyword}"),
            bid_micros: 10_000 * random.i64(30..70),
            click_rate_ppm: (f64::from(GUESS_PPM) * appeal * (0.5 + random.f64())) as u32,
            ..Bid::default()
        });
        BidderUpdate {
            id: format!("seller {seller}"),
            daily_budget_micros: Some(150_000_000),
            billing: Billing::Click.into(),
            bids: Some(BidList { bids: bids.collect() }),
            ..BidderUpdate::default()
        }
    });
    sellers.collect()
}

impl Earnings {
    pub fn simulate() -> Result<Self> {
        let mut random = Rng::with_seed(1);
        let sellers = sellers(&mut random);
        let queries = (0..DAYS as i64 * QUERIES_A_DAY).map(|number| {
            let time = DAY_SECONDS + number * DAY_SECONDS / QUERIES_A_DAY;
            (format!("product {}", random.usize(..KEYWORDS)), Some(time - time % BURST_SECONDS))
        });
        let log = Log::new(queries, 0)?;
        let midnights: Vec<_> = (2..).take(DAYS).map(|day| day * DAY_SECONDS).collect();
        let by_day = |guess, rates: ClickRates| -> Result<_, Error> {
            let change = UpdateSettingsRequest { click_rates: rates.into(), ..Default::default() };
            let settings = Settings::default().updated(&change).map_err(Error::Refused)?;
            let scenario = Scenario::with_clicks(
                sellers.clone(),
                log.clone(),
                Some(Clicks { guess, seed: 1 }),
            );
            let sums =
                scenario.run(settings, &midnights)?.samples.into_iter().map(|it| it.revenue.get());
            Ok(sums.scan(0, |before, sum| Some(sum - std::mem::replace(before, sum))).collect())
        };
        let guess = ClickRate::from_ppm(GUESS_PPM);
        Ok(Self([
            ("guessed", by_day(guess, ClickRates::Given)?),
            ("learned", by_day(guess, ClickRates::Learned)?),
            ("true", by_day(None, ClickRates::Given)?),
        ]))
    }

    pub fn json(&self) -> Value {
        self.0
            .iter()
            .map(|(name, days)| json!({ "click_rates": name, "billed_micros": days }))
            .collect()
    }

    pub fn print(&self) -> Result<()> {
        let rows = self
            .0
            .iter()
            .map(|(name, days)| [(*name).into(), money(days[0]), money(days[1]), money(days[2])]);
        output::line(format!(
            "\nNobody knows the true click rates. This is what a simulated shop bills per click with a guess\n\
             of {}% for every ad, with rates that are learned from that guess, and with the true ones.\n\n{}",
            GUESS_PPM / 10_000,
            output::table(["click rates", ">day 1", ">day 2", ">day 3"], rows)
        ))
    }
}
