//! One caller's queries, and the parts in which they go through rounds.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use allot_api::v1::{AllocateResult, Failure, FailureReason};
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio::time::Instant;

use crate::lock::lock;
use crate::meters::Meters;
use crate::query::Query;
use crate::round::{ActiveIds, Turn};
use crate::schedule::{LONGEST_CALL, Schedule};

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

/// Collects the results of one call or stream message, and answers once it has them all.
pub struct Call {
    pub caller: Caller,
    began: Instant,
    schedule: Schedule,
    results: Mutex<Results>,
    meters: Arc<Meters>,
    _admission: OwnedSemaphorePermit,
}

struct Results {
    all: Vec<AllocateResult>,
    missing: usize,
    reply: Option<oneshot::Sender<Vec<AllocateResult>>>,
}

impl Call {
    /// Also gives the answer to its `queries`.
    pub fn new(
        queries: usize,
        caller: Caller,
        admission: OwnedSemaphorePermit,
        meters: Arc<Meters>,
    ) -> (Arc<Self>, impl Future<Output = Vec<AllocateResult>> + use<>) {
        let (reply, answer) = oneshot::channel();
        let results = Mutex::new(Results { all: Vec::new(), missing: queries, reply: Some(reply) });
        let (began, schedule) = (Instant::now(), Schedule::new(caller.timeout));
        let answer = async move {
            answer.await.unwrap_or_else(|_| {
                let message = "outcome unknown: the router stopped";
                vec![Err(Failure::new(FailureReason::OutcomeUnknown, message)).into(); queries]
            })
        };
        (Arc::new(Self { caller, began, schedule, results, meters, _admission: admission }), answer)
    }

    /// For queries that begin now. Where the caller has time, each part gets its own 10 seconds, so
    /// that a heavy call is slow and does not fail.
    pub fn schedule(&self) -> Schedule {
        match self.caller.timeout {
            Some(timeout) if timeout <= LONGEST_CALL => self.schedule,
            timeout => {
                Schedule::new(timeout.map(|it| (it * 9 / 10).saturating_sub(self.began.elapsed())))
            }
        }
    }

    /// When it is too late to begin a query, if the caller is in that much of a hurry.
    pub fn last_start(&self) -> Option<Instant> {
        self.caller.timeout.filter(|it| *it <= LONGEST_CALL).map(|_| self.schedule.last_start)
    }

    pub fn is_abandoned(&self) -> bool {
        lock(&self.results).reply.as_ref().is_none_or(oneshot::Sender::is_closed)
    }

    /// Takes results, each with its query's place in the call.
    pub fn answer(&self, results: impl IntoIterator<Item = (usize, AllocateResult)>) {
        let Results { all, missing, reply } = &mut *lock(&self.results);
        if all.is_empty() {
            all.resize_with(*missing, AllocateResult::default);
        }
        for (place, result) in results {
            all[place] = result;
            *missing -= 1;
        }
        if let Some(reply) = reply.take_if(|_| *missing == 0) {
            self.meters.count_answers(all, self.began.elapsed());
            reply.send(std::mem::take(all)).ok();
        }
    }
}

/// Some of one call's queries, in order.
pub struct Part {
    pub call: Arc<Call>,
    pub queries: Vec<Query>,
    pub schedule: Schedule,
    /// In a shared round: what the caller's later queries wait for.
    pub turn: Turn,
    /// Where its queries' request ids are listed until they are answered.
    pub ids: Arc<ActiveIds>,
}

impl Part {
    pub fn open_queries(&mut self) -> impl Iterator<Item = &mut Query> {
        self.queries.iter_mut().filter(|query| !query.is_answered())
    }

    /// Those whose slots can be charged.
    pub fn charging(&mut self) -> impl Iterator<Item = &mut Query> {
        self.open_queries().filter(|query| query.open_slots() == 0)
    }

    /// Leaves the queries before `at`.
    pub fn split_off(&mut self, at: usize) -> Self {
        let Self { call, queries, schedule, turn, ids } = self;
        let (call, turn, ids) = (Arc::clone(call), turn.clone(), Arc::clone(ids));
        Self { call, queries: queries.split_off(at), schedule: *schedule, turn, ids }
    }

    /// Starts its time anew, if its caller has more.
    pub fn renew_schedule(&mut self) {
        self.schedule = self.call.schedule();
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

    /// Hands the answered queries to the call, and says whether any is left for a round.
    pub fn hand_over(&mut self) -> bool {
        if self.queries.iter().any(Query::is_answered) {
            let answered = self.queries.extract_if(.., |query| query.is_answered());
            let answer_by = self.schedule.answer_by;
            self.call.answer(answered.map(|query| (query.place, self.ids.end(query, answer_by))));
        }
        !self.queries.is_empty() && !self.call.is_abandoned()
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        self.queries.iter().for_each(|query| self.ids.abandon(query));
    }
}
