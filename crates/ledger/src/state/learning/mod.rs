//! Click rates, learned from each bid's placements and clicks.
//!
//! A bid's rate is shrunk towards its bidder's, and that towards the given rates. Only integer counts
//! are replicated. A rate is worked out from them when it is read, and is the same all through an
//! interval. All of it is kept by bidder, so no rate depends on which bidders share a shard.

mod counts;
mod delays;

use std::collections::hash_map::Entry;

use allot_api::v1::Bid;
use allot_auction::{ClickRate, Fraction, prefetch};
use allot_protocol::{Settings, bid_key};
use foldhash::HashMap;

pub use self::counts::{Counts, Evidence, LearningTime};
use self::counts::{HOUR_SECONDS, MILLION};
pub use self::delays::{Arrivals, Delays};
use super::{AccountHandle, Bids};

/// What the given rates are worth for a bidder, and the bidder's rate for a bid, in clicks.
const BIDDER_PRIOR: f64 = 2.0;
const BID_PRIOR: f64 = 4.0;
/// A bid that joins later could lose for ever to those that are known. So while it is on trial and little
/// known, its rate rises to this many times its estimate.
const TRIAL_FACTOR: f64 = 3.0;
const TRIAL_RISE_SECONDS: i64 = 6 * HOUR_SECONDS;
const TRIAL_SECONDS: i64 = 48 * HOUR_SECONDS;
/// The rise is gone once the given rate has expected this many clicks of the bid.
const TRIAL_CLICKS: f64 = 10.0;
/// Bids that come this soon after learning begins are no later than the rest.
pub const FIRST_BIDS_SECONDS: i64 = HOUR_SECONDS;

#[derive(Debug, Default)]
pub struct BidLearning {
    pub counts: Counts,
    /// The given rate that its bidder's exposure goes by.
    pub given_ppm: u32,
    /// When it joined, if it got a trial. Otherwise 0.
    pub trial_start: i64,
}

#[derive(Debug, Default)]
pub struct BidderLearning {
    pub counts: Counts,
    pub delays: Delays,
    /// Of the interval that `counts` is frozen for.
    pub frozen_arrivals: Arrivals,
    /// By key, for those that have had placements or a trial.
    pub bids: HashMap<u64, BidLearning>,
    /// Each bid's given rate by its key. It is made when it is first needed.
    given_ppm: Option<HashMap<u64, u32>>,
    /// If it has changed: how many bids the last checkpoint has.
    saved_bids: Option<usize>,
}

fn given_rates(bids: &Bids, settings: &Settings) -> HashMap<u64, u32> {
    let given = |bid: &Bid| {
        (bid_key(&bid.keyword, &bid.ad_id), settings.first_rate(bid.click_rate_ppm).millionths())
    };
    bids.iter().filter(|bid| !bid.negative).map(given).collect()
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
        bids: &Bids,
        settings: &Settings,
    ) {
        self.freeze(time);
        let own = match self.bids.entry(key) {
            Entry::Occupied(own) => own.into_mut(),
            Entry::Vacant(place) => {
                match self.given_ppm.get_or_insert_with(|| given_rates(bids, settings)).get(&key) {
                    Some(&given_ppm) => {
                        place.insert(BidLearning { given_ppm, ..BidLearning::default() })
                    }
                    None => return,
                }
            }
        };
        let (hour, exposure) = (now.div_euclid(HOUR_SECONDS), u64::from(weight.millionths()));
        let expected = exposure * u64::from(own.given_ppm) / MILLION;
        for (counts, exposure) in [(&mut self.counts, expected), (&mut own.counts, exposure)] {
            counts.add(hour, Evidence { exposure, clicks: 0 }, time, &self.frozen_arrivals);
        }
    }

    pub fn add_click(&mut self, key: u64, placed: i64, now: i64, time: LearningTime) {
        self.freeze(time);
        let (hour, click) =
            (placed.div_euclid(HOUR_SECONDS), Evidence { exposure: 0, clicks: MILLION });
        let own = self.bids.get_mut(&key).map(|it| &mut it.counts);
        for counts in [Some(&mut self.counts), own].into_iter().flatten() {
            counts.add(hour, click, time, &self.frozen_arrivals);
        }
        self.delays.add(hour, now.div_euclid(HOUR_SECONDS));
    }

    /// Takes in new bids or given rates, and forgets the bids that have gone. With a `trial`, which has
    /// its start and the old bids, the new ones get one.
    pub fn follow_bids(
        &mut self,
        bids: &Bids,
        settings: &Settings,
        trial: Option<(i64, &Bids)>,
        time: LearningTime,
    ) {
        let given = given_rates(bids, settings);
        self.bids.retain(|key, _| given.contains_key(key));
        // What the new rates would have expected of the bidder. Or a correction would count twice.
        let (mut before, mut after) = (0, 0);
        for (key, own) in &mut self.bids {
            let exposure = u128::from(own.counts.evidence(time, &Arrivals::default()).exposure);
            before += exposure * u128::from(std::mem::replace(&mut own.given_ppm, given[key]));
            after += exposure * u128::from(own.given_ppm);
        }
        if let Some(millionths) = (after * u128::from(MILLION)).checked_div(before) {
            self.counts.scale_exposure(millionths);
        }
        if let Some((trial_start, old)) = trial {
            let old = given_rates(old, settings);
            let new = given.iter().filter(|it| !old.contains_key(it.0));
            self.bids.extend(new.map(|(key, &given_ppm)| {
                (*key, BidLearning { given_ppm, trial_start, ..BidLearning::default() })
            }));
        }
        self.given_ppm = Some(given);
    }

    /// The same for one key, which has gone if it has no given rate. A new one may get a trial.
    pub fn follow_bid(
        &mut self,
        key: u64,
        given_ppm: Option<u32>,
        trial_start: Option<i64>,
        time: LearningTime,
    ) {
        let Some(given_ppm) = given_ppm else {
            self.given_ppm.as_mut().and_then(|all| all.remove(&key));
            return drop(self.bids.remove(&key));
        };
        self.given_ppm.as_mut().and_then(|all| all.insert(key, given_ppm));
        if let Some(trial_start) = trial_start {
            self.bids.insert(key, BidLearning { given_ppm, trial_start, ..BidLearning::default() });
        }
        let Some(own) = self.bids.get_mut(&key).filter(|it| it.given_ppm != given_ppm) else {
            return;
        };
        let exposure = |it: &Counts| u128::from(it.evidence(time, &Arrivals::default()).exposure);
        let [before, after] = [std::mem::replace(&mut own.given_ppm, given_ppm), given_ppm]
            .map(|ppm| exposure(&own.counts) * u128::from(ppm) / u128::from(MILLION));
        let all = exposure(&self.counts);
        let scaled = (all.saturating_sub(before) + after) * u128::from(MILLION);
        if let Some(millionths) = scaled.checked_div(all.max(before)) {
            self.counts.scale_exposure(millionths);
        }
    }

    pub fn rates(&self, time: LearningTime) -> BidderRates<'_> {
        let is_frozen = self.counts.frozen.0 == time.interval;
        let arrivals =
            if is_frozen { self.frozen_arrivals.clone() } else { self.delays.arrivals(time) };
        let (exposure, clicks) = in_units(self.counts.evidence(time, &arrivals));
        let factor = (clicks + BIDDER_PRIOR) / (exposure + BIDDER_PRIOR);
        BidderRates { bids: &self.bids, time, arrivals, factor }
    }
}

fn in_units(Evidence { exposure, clicks }: Evidence) -> (f64, f64) {
    (exposure as f64 / MILLION as f64, clicks as f64 / MILLION as f64)
}

/// One bidder's rates in one interval.
pub struct BidderRates<'a> {
    bids: &'a HashMap<u64, BidLearning>,
    time: LearningTime,
    arrivals: Arrivals,
    /// Its clicks, against those that its given rates expected.
    factor: f64,
}

impl BidderRates<'_> {
    pub fn of(&self, bid: &Bid, first: ClickRate) -> ClickRate {
        let own = self.bids.get(&bid_key(&bid.keyword, &bid.ad_id));
        let (exposure, clicks) = in_units(
            own.map(|it| it.counts.evidence(self.time, &self.arrivals)).unwrap_or_default(),
        );
        let given = f64::from(first.millionths()) / MILLION as f64;
        let prior = (given * self.factor).min(1.0);
        let rate = prior * (clicks + BID_PRIOR) / (exposure * prior + BID_PRIOR);
        let on_trial =
            own.filter(|it| it.trial_start > 0).map(|it| self.time.start - it.trial_start);
        let on_trial = on_trial.filter(|it| (0..TRIAL_SECONDS).contains(it)).unwrap_or(0);
        let rise = (TRIAL_FACTOR - 1.0) * (on_trial as f64 / TRIAL_RISE_SECONDS as f64).min(1.0);
        let rate = rate * (1.0 + rise * (1.0 - exposure * given / TRIAL_CLICKS).max(0.0));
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

    /// Reads what adding to these bids will need, so that the waits for memory overlap.
    pub fn prefetch(&self, bids: impl Iterator<Item = (AccountHandle, u64)>) {
        let counts =
            bids.filter_map(|(bidder, key)| Some(&self.of(bidder)?.bids.get(&key)?.counts));
        prefetch(counts.map(|it| (it.frozen.0, it.recent.last().map(|it| it.0))));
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

    pub fn mark_unsaved(&mut self, bidder: AccountHandle) {
        if self.of(bidder).is_some() {
            self.edit(bidder);
        }
    }

    /// Its records are the caller's to delete.
    pub fn remove(&mut self, bidder: AccountHandle) {
        self.bidders.get_mut(bidder.index()).map(Option::take);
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
