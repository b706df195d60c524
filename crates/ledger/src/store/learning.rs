//! What has been learned of a bidder, as checkpoint records.

use allot_protocol::pb::{StoredBidCounts, StoredCounts, StoredLearning};

use crate::state::learning::{Arrivals, BidderLearning, Counts, Delays, Evidence};

/// Without its bids.
pub fn save(own: &BidderLearning) -> StoredLearning {
    StoredLearning {
        counts: Some(save_counts(0, &own.counts)),
        delays: own.delays.clicks.clone(),
        delays_since: own.delays.since,
        frozen_shares: own.frozen_arrivals.0.clone(),
        trial_start: own.trial.start,
        trial_end: own.trial.end,
    }
}

pub fn load(own: &mut BidderLearning, stored: StoredLearning) {
    let StoredLearning { counts, delays, delays_since, frozen_shares, trial_start, trial_end } =
        stored;
    own.counts = load_counts(&counts.unwrap_or_default());
    own.delays = Delays { clicks: delays, since: delays_since };
    (own.frozen_arrivals, own.trial) = (Arrivals(frozen_shares), trial_start..trial_end);
}

pub fn save_bids(bids: &[(&u64, &Counts)]) -> StoredBidCounts {
    StoredBidCounts { bids: bids.iter().map(|(key, counts)| save_counts(**key, counts)).collect() }
}

pub fn load_bids(own: &mut BidderLearning, stored: &StoredBidCounts) {
    own.bids.extend(stored.bids.iter().map(|it| (it.bid, load_counts(it))));
}

fn save_counts(bid: u64, Counts { settled, recent, frozen }: &Counts) -> StoredCounts {
    let all = || [settled].into_iter().chain(recent);
    StoredCounts {
        bid,
        hours: all().map(|it| it.0).collect(),
        exposures: all().map(|it| it.1.exposure).collect(),
        clicks: all().map(|it| it.1.clicks).collect(),
        frozen_interval: frozen.0,
        frozen_exposure: frozen.1.exposure,
        frozen_clicks: frozen.1.clicks,
    }
}

fn load_counts(stored: &StoredCounts) -> Counts {
    let all = stored.hours.iter().zip(&stored.exposures).zip(&stored.clicks);
    let mut all = all.map(|((&hour, &exposure), &clicks)| (hour, Evidence { exposure, clicks }));
    let frozen = Evidence { exposure: stored.frozen_exposure, clicks: stored.frozen_clicks };
    Counts {
        settled: all.next().unwrap_or_default(),
        recent: all.collect(),
        frozen: (stored.frozen_interval, frozen),
    }
}
