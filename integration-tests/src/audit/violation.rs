//! The ways in which a run can fail its audit.

use allot_api::v1::{Breakdown, EventOutcome, FailureReason};

#[derive(Debug, PartialEq, Eq)]
pub enum Violation {
    OverBudget {
        bidder: String,
        spent: i64,
        budget: i64,
    },
    Overdrawn {
        wallet: String,
        by: i64,
    },
    WrongStatement {
        wallet: String,
        fault: &'static str,
    },
    /// Its rows do not add up to the bidder's days, or have the wrong names.
    WrongBreakdown {
        bidder: String,
        by: Breakdown,
    },
    WrongConversions {
        bidder: String,
    },
    /// Two acknowledged placements have one serial, or the ledger has fewer than were acknowledged.
    LostCharge {
        bidder: String,
    },
    /// More placements than were acknowledged or in doubt: one was charged twice, or after a refusal.
    ExtraCharge {
        keyword: String,
        extra: u64,
        in_doubt: u64,
    },
    WrongAmount {
        bidder: String,
        ledger: i64,
        least: i64,
        most: i64,
    },
    DifferentAnswers {
        request_id: String,
    },
    /// A request that is valid was called invalid.
    WrongFailure {
        reason: FailureReason,
    },
    WrongPlacement {
        bidder: String,
    },
    /// An answer that is not partial has no ad, though a bidder whose money never runs out bids.
    MissingBidder {
        bidder: String,
    },
    /// A list has it twice, or lacks one whose creation was acknowledged.
    WrongList {
        bidder: String,
        copies: usize,
    },
    /// What a backup was restored to is wrong in this way.
    AfterRestore(Box<Violation>),
    OverCap {
        bidder: String,
        user: String,
    },
    BilledTwice {
        bidder: String,
    },
    /// A good token was called invalid, or a duplicate the first time that it was sent.
    WrongEventOutcome {
        bidder: String,
        outcome: EventOutcome,
    },
    ReplicasDiffer {
        shard: u32,
        index: u64,
    },
    /// A replica with a new folder took part under the id of a lost one.
    LostFolderVotes {
        replica: String,
    },
    WrongTime {
        shard: u32,
        time: i64,
    },
    NoService {
        doing: &'static str,
    },
    /// A replica stopped by itself.
    Stopped {
        cause: String,
    },
    TooLittleTraffic {
        placements: usize,
    },
    BudgetsRanOutEarly,
    /// No budget was ever spent, so the run says nothing about overspending.
    BudgetsNeverBound,
}
