//! Click rates, learned from each bid's placements and clicks.
//!
//! A bid's rate is shrunk towards its bidder's, and that towards the given rates. Only integer counts
//! are replicated. A rate is worked out from them when it is read, and is the same all through an
//! interval. All of it is kept by bidder, so no rate depends on which bidders share a shard.

mod counts;
mod delays;

use std::collections::BTreeMap;
use std::ops::Range;

use allot_api::v1::Bid;
use allot_auction::{ClickRate, Fraction};
use allot_protocol::{Settings, bid_key};
use foldhash::HashMap;

pub use self::counts::{Counts, Evidence, LearningTime};
use self::counts::{HOUR_SECONDS, MILLION};
pub use self::delays::{Arrivals, Delays};
use super::AccountHandle;

/// What the given rates are worth for a bidder, and the bidder's rate for a bid, in clicks.
const BIDDER_PRIOR: f64 = 2.0;
const BID_PRIOR: f64 = 4.0;
/// A bid that joins later could lose for ever to those that are known. So while its bidder is on trial,
/// the rate of a bid that is little known rises to this many times its estimate.
const TRIAL_FACTOR: f64 = 3.0;
const TRIAL_RISE_SECONDS: i64 = 6 * HOUR_SECONDS;
const TRIAL_SECONDS: i64 = 48 * HOUR_SECONDS;
/// The rise is gone once the given rate has expected this many clicks of the bid.
const TRIAL_CLICKS: f64 = 10.0;
/// Bids that come this soon after learning begins are no later than the rest.
pub const FIRST_BIDS_SECONDS: i64 = HOUR_SECONDS;

#[derive(Debug, Default)]
pub struct BidderLearning {
    pub counts: Counts,
    pub delays: Delays,
    /// Of the interval that `counts` is frozen for.
    pub frozen_arrivals: Arrivals,
    pub trial: Range<i64>,
    /// By key, for those that have had placements.
    pub bids: BTreeMap<u64, Counts>,
    /// Each bid's given rate by its key. It is made when it is first needed.
    given_ppm: Option<HashMap<u64, u32>>,
    /// If it has changed: how many bids the last checkpoint has.
    saved_bids: Option<usize>,
}

fn given_rates(bids: &[Bid]) -> HashMap<u64, u32> {
    let bids = bids.iter().filter(|bid| !bid.negative);
    bids.map(|bid| (bid_key(&bid.keyword, &bid.ad_id), bid.click_rate_ppm)).collect()
}

impl BidderLearning {
    fn freeze(&mut self, time: LearningTime) {
        if self.counts.frozen.0 != time.interval {
            self.delays.since =
                if self.delays.since == 0 { time.hour() } else { self.delays.since };
            self.frozen_arrivals = self.delays.arrivals(time);
        }
    }

    /// `bids` are the bidder's. One that is no longer among them counts for nothing.
    pub fn add_placement(
        &mut self,
        (key, weight): (u64, Fraction),
        now: i64,
        time: LearningTime,
        bids: &[Bid],
        settings: &Settings,
    ) {
        let Some(&given) = self.given_ppm.get_or_insert_with(|| given_rates(bids)).get(&key) else {
            return;
        };
        self.freeze(time);
        let (hour, exposure) = (now.div_euclid(HOUR_SECONDS), u64::from(weight.millionths()));
        let expected = exposure * u64::from(settings.first_rate(given).millionths()) / MILLION;
        for (counts, exposure) in
            [(&mut self.counts, expected), (self.bids.entry(key).or_default(), exposure)]
        {
            counts.add(hour, Evidence { exposure, clicks: 0 }, time, &self.frozen_arrivals);
        }
    }

    pub fn add_click(&mut self, key: u64, placed: i64, now: i64, time: LearningTime) {
        self.freeze(time);
        let (hour, click) =
            (placed.div_euclid(HOUR_SECONDS), Evidence { exposure: 0, clicks: MILLION });
        for counts in [Some(&mut self.counts), self.bids.get_mut(&key)].into_iter().flatten() {
            counts.add(hour, click, time, &self.frozen_arrivals);
        }
        self.delays.add(hour, now.div_euclid(HOUR_SECONDS));
    }

    /// Forgets the bids that have gone. With `now`, new ones begin or lengthen a trial.
    pub fn replace_bids(&mut self, old: &[Bid], new: &[Bid], now: Option<i64>) {
        let (old, new) =
            (self.given_ppm.take().unwrap_or_else(|| given_rates(old)), given_rates(new));
        self.bids.retain(|key, _| new.contains_key(key));
        if let Some(now) = now.filter(|_| new.keys().any(|key| !old.contains_key(key))) {
            self.trial =
                if self.trial.contains(&now) { self.trial.start } else { now }..now + TRIAL_SECONDS;
        }
        self.given_ppm = Some(new);
    }

    pub fn rates(&self, time: LearningTime) -> BidderRates<'_> {
        let is_frozen = self.counts.frozen.0 == time.interval;
        let arrivals =
            if is_frozen { self.frozen_arrivals.clone() } else { self.delays.arrivals(time) };
        let (exposure, clicks) = in_units(self.counts.evidence(time, &arrivals));
        let on_trial =
            if self.trial.contains(&time.start) { time.start - self.trial.start } else { 0 };
        let rise = (TRIAL_FACTOR - 1.0) * (on_trial as f64 / TRIAL_RISE_SECONDS as f64).min(1.0);
        let factor = (clicks + BIDDER_PRIOR) / (exposure + BIDDER_PRIOR);
        BidderRates { bids: &self.bids, time, arrivals, factor, rise }
    }
}

fn in_units(Evidence { exposure, clicks }: Evidence) -> (f64, f64) {
    (exposure as f64 / MILLION as f64, clicks as f64 / MILLION as f64)
}

/// One bidder's rates in one interval.
pub struct BidderRates<'a> {
    bids: &'a BTreeMap<u64, Counts>,
    time: LearningTime,
    arrivals: Arrivals,
    /// Its clicks, against those that its given rates expected.
    factor: f64,
    rise: f64,
}

impl BidderRates<'_> {
    pub fn of(&self, bid: &Bid, first: ClickRate) -> ClickRate {
        let counts = self.bids.get(&bid_key(&bid.keyword, &bid.ad_id));
        let (exposure, clicks) =
            in_units(counts.map(|it| it.evidence(self.time, &self.arrivals)).unwrap_or_default());
        let given = f64::from(first.millionths()) / MILLION as f64;
        let prior = (given * self.factor).min(1.0);
        let rate = prior * (clicks + BID_PRIOR) / (exposure * prior + BID_PRIOR);
        let rate = rate * (1.0 + self.rise * (1.0 - exposure * given / TRIAL_CLICKS).max(0.0));
        ClickRate::from_ppm(((rate * MILLION as f64).round() as u32).max(1))
            .unwrap_or(ClickRate::ALWAYS)
    }
}

#[derive(Debug, Default)]
pub struct Learning {
    bidders: Vec<Option<Box<BidderLearning>>>,
    unsaved: Vec<AccountHandle>,
    /// When rates were last set to be learned, in the time of tokens.
    pub since: i64,
    /// Rises whenever rates may have changed. It is 0 while they have all been the given ones.
    pub epoch: u64,
}

impl Learning {
    pub fn of(&self, bidder: AccountHandle) -> Option<&BidderLearning> {
        self.bidders.get(bidder.index())?.as_deref()
    }

    /// For what a checkpoint has already.
    pub fn load(&mut self, bidder: AccountHandle) -> &mut BidderLearning {
        if self.bidders.len() <= bidder.index() {
            self.bidders.resize_with(bidder.index() + 1, || None);
        }
        self.bidders[bidder.index()].get_or_insert_default()
    }

    pub fn edit(&mut self, bidder: AccountHandle) -> &mut BidderLearning {
        if self.of(bidder).is_none_or(|it| it.saved_bids.is_none()) {
            self.unsaved.push(bidder);
        }
        let own = self.load(bidder);
        own.saved_bids.get_or_insert(own.bids.len());
        own
    }

    /// Visits those that have changed, each with how many bids the last checkpoint has.
    pub fn save(&mut self, mut save: impl FnMut(AccountHandle, &BidderLearning, usize)) {
        for bidder in std::mem::take(&mut self.unsaved) {
            let own = self.load(bidder);
            let saved = own.saved_bids.take().unwrap_or(0);
            save(bidder, own, saved);
        }
    }
}
