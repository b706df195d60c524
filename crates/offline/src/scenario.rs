//! Bidders and a log, ready to be run.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use allot_api::v1::{BidderUpdate, Billing, PutPlanRequest};
use allot_auction::{ClickRate, Micros};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::Log;

/// What every policy is run on.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub(crate) bidders: Vec<BidderUpdate>,
    pub(crate) log: Log,
    /// The most ads for one query. 0 means 1.
    pub slots: usize,
    /// For `adaptive`, as `SetProfileRequest` has it.
    pub profile: Vec<u64>,
    /// For `forecast`.
    pub plan: PutPlanRequest,
    /// The balances at the start. A wallet that is not here limits nothing.
    pub wallets: BTreeMap<String, Micros>,
    /// Clicks are drawn at the bids' rates. Otherwise each placement is billed its expected price.
    pub(crate) clicks: Option<Clicks>,
}

/// How a scenario's clicks come about.
#[derive(Clone, Copy, Debug)]
pub struct Clicks {
    /// What the ledger is told in place of every bid's true rate.
    pub guess: Option<ClickRate>,
    pub seed: u64,
}

impl Scenario {
    pub fn new(bidders: Vec<BidderUpdate>, log: Log) -> Self {
        Self::with_clicks(bidders, log, None)
    }

    pub fn with_clicks(mut bidders: Vec<BidderUpdate>, log: Log, clicks: Option<Clicks>) -> Self {
        // A request's click rates, slot weights and click reserve need bids that are per click.
        let keeps_clicks = clicks.is_some() || !log.is_plain();
        for bidder in &mut bidders {
            if !keeps_clicks || bidder.billing() != Billing::Click {
                bill_at_once(bidder);
            }
            // The one day of a log without times must be one budget day for everybody.
            bidder.time_zone.take_if(|_| !log.timed);
        }
        Self {
            bidders,
            log,
            slots: 1,
            profile: Vec::new(),
            plan: PutPlanRequest::default(),
            wallets: BTreeMap::new(),
            clicks,
        }
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn bidders(&self) -> &[BidderUpdate] {
        &self.bidders
    }

    pub fn draws_clicks(&self) -> bool {
        self.clicks.is_some() && self.bidders.iter().any(|it| it.billing() == Billing::Click)
    }

    /// Deals the queries out again over the same times. None crosses a midnight, so the optimum
    /// stays as it was.
    pub fn shuffle(&mut self, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        for day in self.between_midnights() {
            random.shuffle(&mut self.log.queries[day]);
        }
    }

    /// `count` times that cut the log's period into equal parts. The last is its end.
    pub fn marks(&self, count: usize) -> Vec<i64> {
        let (Range { start, end }, count) = (self.log.period(), count as i64);
        (1..=count).map(|mark| start + (end - start) * mark / count).collect()
    }

    /// The runs of queries within which no bidder's day ends.
    pub(crate) fn between_midnights(&self) -> Vec<Range<usize>> {
        let names = self.bidders.iter().map(|it| it.time_zone.as_deref().unwrap_or("UTC"));
        let zones = BTreeSet::from_iter(names).into_iter().filter_map(|it| TimeZone::get(it).ok());
        let zones: Vec<_> = zones.collect();
        let (mut runs, mut start) = (Vec::new(), 0);
        while let Some(&time) = self.log.times.get(start) {
            let midnight = zones.iter().filter_map(|zone| next_midnight(zone, time)).min();
            let end = self.log.before(midnight.unwrap_or(i64::MAX)).max(start + 1);
            runs.push(start..end);
            start = end;
        }
        runs
    }
}

/// A log has no impressions or clicks, so each placement is billed what it is expected to bring.
pub(crate) fn bill_at_once(bidder: &mut BidderUpdate) {
    let (per_click, budget) = (bidder.billing() == Billing::Click, bidder.daily_budget_micros());
    bidder.set_billing(Billing::Allocation);
    // A bid above the budget takes no part, and must not begin to once it is scaled down.
    let bids = bidder.bids.iter_mut().flat_map(|list| &mut list.bids);
    for bid in bids.filter(|bid| per_click && bid.bid_micros <= budget) {
        let rate = ClickRate::from_ppm(bid.click_rate_ppm).unwrap_or(ClickRate::ALWAYS);
        bid.bid_micros = rate.per_placement(Micros::clamped(bid.bid_micros)).get();
    }
}

fn next_midnight(zone: &TimeZone, time: i64) -> Option<i64> {
    let now = Timestamp::from_second(time).ok()?.to_zoned_datetime(zone.clone());
    Some(now.tomorrow().ok()?.start_of_day().ok()?.timestamp().as_second())
}
