//! One caller's queries, and how its time is shared out.

use std::time::Duration;

use allot_api::v1::{AllocateRequest, AllocateResult};
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio::time::Instant;

use crate::meters::Meters;
use crate::query::Query;

const LONGEST_CALL: Duration = Duration::from_secs(10);
/// Long enough to sit out an election and still give a whole answer.
pub const LONGEST_PATIENCE: Duration = Duration::from_secs(1);
/// A shard that is merely busy must not be taken for lost because one caller is in a hurry.
const SHORTEST_PATIENCE: Duration = Duration::from_millis(25);
/// After this much silence from the shards it needs, a call fails rather than wait for its deadline.
pub const OUTAGE: Duration = Duration::from_secs(5);

/// A caller's deadline, divided so that the answer arrives before it.
#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    began: Instant,
    /// How long a shard may be silent before the call goes on without it.
    pub patience: Duration,
    /// No charge begins after this, since it would likely end in doubt.
    pub last_start: Instant,
    /// A query with a request id stops waiting for charges, leaving time to record its answer.
    pub last_seal: Instant,
    pub answer_by: Instant,
}

impl Schedule {
    pub fn new(timeout: Option<Duration>) -> Self {
        let (now, time) = (Instant::now(), timeout.unwrap_or(LONGEST_CALL).min(LONGEST_CALL));
        let share = |percent: u32| time * percent / 100;
        Self {
            began: now,
            patience: share(40).clamp(SHORTEST_PATIENCE, LONGEST_PATIENCE),
            last_start: now + share(70),
            last_seal: now + share(80),
            answer_by: now + share(90),
        }
    }
}

/// What a caller asks for besides its requests.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    pub timeout: Option<Duration>,
    /// The span that the call's work belongs under, if it is traced.
    pub traceparent: Option<String>,
}

impl From<Option<Duration>> for Caller {
    fn from(timeout: Option<Duration>) -> Self {
        Self { timeout, traceparent: None }
    }
}

pub struct Call {
    pub traceparent: Option<String>,
    pub queries: Vec<Query>,
    pub schedule: Schedule,
    reply: oneshot::Sender<Vec<AllocateResult>>,
    _admission: OwnedSemaphorePermit,
}

impl Call {
    pub fn new(
        requests: Vec<AllocateRequest>,
        Caller { timeout, traceparent }: Caller,
        admission: OwnedSemaphorePermit,
    ) -> (Self, oneshot::Receiver<Vec<AllocateResult>>) {
        let (reply, answer) = oneshot::channel();
        let queries = requests.into_iter().map(Query::new).collect();
        (
            Self {
                traceparent,
                queries,
                schedule: Schedule::new(timeout),
                reply,
                _admission: admission,
            },
            answer,
        )
    }

    pub fn open_queries(&mut self) -> impl Iterator<Item = &mut Query> {
        self.queries.iter_mut().filter(|query| !query.is_answered())
    }

    pub fn taking_part(&mut self) -> impl Iterator<Item = &mut Query> {
        self.open_queries().filter(|query| query.in_round)
    }

    /// The most ads that it can get.
    pub fn slots(&self) -> usize {
        self.queries.iter().map(|query| query.terms.slots.max(1)).sum()
    }

    /// When to stop waiting for charges.
    pub fn settle_by(&self) -> Instant {
        let has_ids = self.queries.iter().any(|query| query.request_key().is_some());
        if has_ids { self.schedule.last_seal } else { self.schedule.answer_by }
    }

    /// Ends the queries that have no time for another round.
    pub fn expire(&mut self, now: Instant) {
        let Schedule { last_start, answer_by, .. } = self.schedule;
        for query in self.open_queries().take_while(|_| now >= last_start) {
            if now >= answer_by || !query.seal_what_is_confirmed() {
                query.conclude("the deadline came before the shards answered");
            }
        }
    }

    pub fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    /// Sends the answer if it is whole. Gives the call back if it needs another round.
    pub fn finish(self, meters: &Meters) -> Option<Self> {
        if self.is_abandoned() {
            return None;
        }
        if !self.queries.iter().all(Query::is_answered) {
            return Some(self);
        }
        let results: Vec<_> = self.queries.into_iter().map(Query::into_result).collect();
        meters.count_answers(&results, self.schedule.began.elapsed());
        self.reply.send(results).ok();
        None
    }
}
