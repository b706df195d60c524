//! Why a bidder serves or does not.

use allot_api::v1::{Bid, Bidder, DiagnoseBidderResponse, Exclusion};
use allot_protocol::{match_type, name_of};

use crate::quantity;

/// Why a bidder is out, in words.
pub fn exclusion(exclusion: Exclusion) -> Option<&'static str> {
    Some(match exclusion {
        Exclusion::Unspecified => return None,
        Exclusion::Paused => "paused",
        Exclusion::NotStarted => "not started yet",
        Exclusion::Ended => "ended",
        Exclusion::DailyBudgetSpent => "daily budget spent",
        Exclusion::LifetimeBudgetSpent => "lifetime budget spent",
        Exclusion::BudgetHeld => "the rest of its budget is held",
        Exclusion::CannotCoverPrice => "too little left for the price",
        Exclusion::AheadOfPace => "ahead of its pace",
        Exclusion::WalletEmpty => "too little left in its wallet",
        Exclusion::NoBids => "no bids",
        Exclusion::ZeroBid => "bid of zero",
        Exclusion::BidAboveBudget => "bid above its daily budget",
        Exclusion::BelowReserve => "bid below the reserve",
        Exclusion::NegativeKeyword => "blocked by a negative keyword",
        Exclusion::OutsideSchedule => "outside its schedule",
        Exclusion::NotTargeted => "the labels do not meet its targeting",
        Exclusion::FrequencyCap => "the user has reached its frequency cap",
        Exclusion::NoRoomForUser => "its shard has no room to count another user",
        Exclusion::NotACandidate => "not a candidate",
        Exclusion::AdOutscored => "another bidder scores higher with this ad",
        Exclusion::OtherAdsFirst => "its better ads take all the slots that it may have",
    })
}

pub fn state(bidder: &Bidder) -> String {
    exclusion(bidder.exclusion()).map_or("serving".into(), |why| format!("not serving: {why}"))
}

pub fn match_name(bid: &Bid) -> String {
    format!("{}{}", if bid.negative { "negative-" } else { "" }, name_of(match_type(bid)))
}

/// How a bidder fares in auctions, in one line.
pub fn auctions(found: &DiagnoseBidderResponse) -> String {
    let share = |requests: u64| format!("{:.0}%", 100.0 * requests as f64 / found.matched as f64);
    let kept_out = found.kept_out.iter().map(|it| it.requests).sum();
    match found.matched {
        _ if found.samples == 0 => "no requests have been sampled yet".into(),
        0 => {
            format!("its bids match none of {}", quantity(found.samples.into(), "sampled request"))
        }
        _ => format!(
            "of the sampled requests that it matches, it would now win {}, be outbid in {} and be kept out of {}",
            share(found.won),
            share(found.outbid),
            share(kept_out)
        ),
    }
}
