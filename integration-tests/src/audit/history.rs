//! What the clients saw, and what the cluster says at the end.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use allot_api::v1::{
    AllocateRequest, AllocateResponse, Breakdown, EventKind, EventResult, FailureReason,
    GetStatementResponse, Placement, ReportRow, ShardStatus, StatementLineKind,
};

/// From a call's start to its end, counted from the start of the run.
pub type Span = Range<Duration>;

/// One try at one query.
#[derive(Clone, Debug)]
pub struct Attempt {
    pub request: AllocateRequest,
    pub span: Span,
    pub result: Result<AllocateResponse, FailureReason>,
}

/// One try at one event.
#[derive(Clone, Debug)]
pub struct EventReport {
    pub shown: Placement,
    pub kind: EventKind,
    pub span: Span,
    /// `None` if the client learnt nothing.
    pub result: Option<EventResult>,
}

/// One try at changing a daily budget.
#[derive(Clone, Debug)]
pub struct Edit {
    pub bidder: String,
    pub budget: i64,
    pub span: Span,
    pub acknowledged: bool,
}

/// One try at a credit, a withdrawal or a refund.
#[derive(Clone, Debug)]
pub struct Transfer {
    pub kind: StatementLineKind,
    /// A wallet, or the bidder of a refund.
    pub id: String,
    pub key: String,
    pub micros: i64,
    /// It ends with its start, unless it is acknowledged.
    pub span: Span,
    pub acknowledged: bool,
}

/// An acknowledged call that has created a bidder, unless that existed.
#[derive(Clone, Debug)]
pub struct Creation {
    pub bidder: String,
    pub span: Span,
}

/// All that the loss of one shard may take.
#[derive(Clone, Debug, Default)]
pub struct Loss {
    pub shard: u32,
    /// From the loss until the operator has imported the bidders again.
    pub span: Span,
    pub bidders: BTreeSet<String>,
    pub wallets: BTreeSet<String>,
    /// Those of the bidders that another shard had a copy of, by a move. They may go back to that copy.
    pub copied: BTreeSet<String>,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub attempts: Vec<Attempt>,
    pub events: Vec<EventReport>,
    pub conversions: Vec<EventReport>,
    pub edits: Vec<Edit>,
    pub transfers: Vec<Transfer>,
    /// Statuses from all through the run.
    pub statuses: Vec<ShardStatus>,
    /// When the faults were over and the load had stopped.
    pub ended: Duration,
    pub creations: Vec<Creation>,
    pub losses: Vec<Loss>,
    /// The bidders that were on a shard while its clocks were ahead.
    pub early: BTreeSet<String>,
    /// How many budget days such a bidder can have had, the early ones included.
    pub days_begun: i64,
}

impl History {
    /// Whether a shard that had this bidder or wallet was lost after a call began.
    pub fn may_be_lost(&self, id: &str, start: Duration) -> bool {
        self.losses_of(id).any(|loss| start <= loss.span.start)
    }

    pub fn may_be_absent(&self, id: &str, span: &Span) -> bool {
        self.losses_of(id).any(|loss| span.start <= loss.span.end && loss.span.start <= span.end)
    }

    pub fn may_have_gone_back(&self, bidder: &str) -> bool {
        self.losses.iter().any(|loss| loss.copied.contains(bidder))
    }

    fn losses_of(&self, id: &str) -> impl Iterator<Item = &Loss> {
        self.losses
            .iter()
            .filter(move |loss| loss.bidders.contains(id) || loss.wallets.contains(id))
    }
}

/// What the cluster says of money besides its bidders' days.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Books {
    /// As they are listed.
    pub bidder_ids: Vec<String>,
    pub breakdowns: BTreeMap<Breakdown, Vec<ReportRow>>,
    /// By wallet: its balance, and its whole statement.
    pub wallets: BTreeMap<String, (i64, GetStatementResponse)>,
}

/// The cluster after it has healed.
#[derive(Clone, Debug, Default)]
pub struct Ledgers {
    pub rows: Vec<ReportRow>,
    pub books: Books,
    pub shards: Vec<ShardStatus>,
    /// What a right clock showed just before `shards` was read, and just after.
    pub true_time: Range<i64>,
}
