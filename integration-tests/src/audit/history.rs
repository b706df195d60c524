//! What the clients saw, and what the cluster says at the end.

use std::collections::BTreeMap;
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
    pub start: Duration,
    pub acknowledged: bool,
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
}

/// What the cluster says of money besides its bidders' days.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Books {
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
