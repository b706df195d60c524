//! One call or stream message, whose results are collected from the rounds that decide them.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use allot_api::v1::{AllocateResult, Failure, FailureReason};
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio::time::Instant;

use crate::deadlines::{Deadlines, LONGEST_CALL};
use crate::lock::lock;
use crate::metrics::Metrics;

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
    deadlines: Deadlines,
    results: Mutex<Results>,
    metrics: Arc<Metrics>,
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
        metrics: Arc<Metrics>,
    ) -> (Arc<Self>, impl Future<Output = Vec<AllocateResult>> + use<>) {
        let (reply, answer) = oneshot::channel();
        let results = Mutex::new(Results { all: Vec::new(), missing: queries, reply: Some(reply) });
        let (began, deadlines) = (Instant::now(), Deadlines::new(caller.timeout));
        let answer = async move {
            answer.await.unwrap_or_else(|_| {
                let message = "outcome unknown: the router stopped";
                vec![Err(Failure::new(FailureReason::OutcomeUnknown, message)).into(); queries]
            })
        };
        (
            Arc::new(Self { caller, began, deadlines, results, metrics, _admission: admission }),
            answer,
        )
    }

    /// For queries that begin now. Where the caller has time, each part gets its own 10 seconds, so
    /// that a heavy call is slow and does not fail.
    pub fn deadlines(&self) -> Deadlines {
        match self.caller.timeout {
            Some(timeout) if timeout <= LONGEST_CALL => self.deadlines,
            timeout => {
                Deadlines::new(timeout.map(|it| (it * 9 / 10).saturating_sub(self.began.elapsed())))
            }
        }
    }

    /// When it is too late to begin a query, if the caller is in that much of a hurry.
    pub fn last_start(&self) -> Option<Instant> {
        self.caller.timeout.filter(|it| *it <= LONGEST_CALL).map(|_| self.deadlines.last_start)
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
            self.metrics.count_answers(all, self.began.elapsed());
            reply.send(std::mem::take(all)).ok();
        }
    }
}
