//! What has been learned of a bidder, as checkpoint records.

use allot_protocol::pb::{StoredBidCounts, StoredCounts, StoredLearning};

use crate::state::learning::{Arrivals, BidLearning, BidderLearning, Counts, Delays, Evidence};

/// Without its bids.
pub fn save(own: &BidderLearning) -> StoredLearning {
    StoredLearning {
        counts: Some(save_counts(&own.counts)),
        delays: own.delays.clicks.clone(),
        delays_since: own.delays.since,
        frozen_shares: own.frozen_arrivals.0.clone(),
    }
}

pub fn load(own: &mut BidderLearning, stored: StoredLearning) {
    let StoredLearning { counts, delays, delays_since, frozen_shares } = stored;
    own.counts = load_counts(&counts.unwrap_or_default());
    own.delays = Delays { clicks: delays, since: delays_since };
    own.frozen_arrivals = Arrivals(frozen_shares);
}

pub fn save_bids(bids: &[(&u64, &BidLearning)]) -> StoredBidCounts {
    let bids = bids.iter().map(|&(&bid, &BidLearning { ref counts, given_ppm, trial_start })| {
        StoredCounts { bid, given_ppm, trial_start, ..save_counts(counts) }
    });
    StoredBidCounts { bids: bids.collect() }
}

pub fn load_bids(own: &mut BidderLearning, stored: &StoredBidCounts) {
    own.bids.extend(stored.bids.iter().map(|it| {
        (
            it.bid,
            BidLearning {
                counts: load_counts(it),
                given_ppm: it.given_ppm,
                trial_start: it.trial_start,
            },
        )
    }));
}

fn save_counts(Counts { settled, recent, frozen }: &Counts) -> StoredCounts {
    let all = || [settled].into_iter().chain(recent);
    StoredCounts {
        hours: all().map(|it| it.0).collect(),
        exposures: all().map(|it| it.1.exposure).collect(),
        clicks: all().map(|it| it.1.clicks).collect(),
        frozen_interval: frozen.0,
        frozen_exposure: frozen.1.exposure,
        frozen_clicks: frozen.1.clicks,
        ..StoredCounts::default()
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
