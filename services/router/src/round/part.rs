//! The piece of a call that goes through a round.

use std::sync::Arc;

use tokio::time::Instant;

use super::OrderGuard;
use crate::call::Call;
use crate::deadlines::Deadlines;
use crate::query::{ActiveIds, Query};

/// Some of one call's queries, in order.
pub struct Part {
    pub call: Arc<Call>,
    pub queries: Vec<Query>,
    pub deadlines: Deadlines,
    /// In a shared round: what the caller's later queries wait for.
    pub order: OrderGuard,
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
        let Self { call, queries, deadlines, order, ids } = self;
        let (call, order, ids) = (Arc::clone(call), order.clone(), Arc::clone(ids));
        Self { call, queries: queries.split_off(at), deadlines: *deadlines, order, ids }
    }

    /// Starts its time anew, if its caller has more.
    pub fn renew_deadlines(&mut self) {
        self.deadlines = self.call.deadlines();
    }

    /// When to stop waiting for charges.
    pub fn settle_by(&self) -> Instant {
        let has_ids = self.queries.iter().any(|query| query.request_key().is_some());
        if has_ids { self.deadlines.last_charge } else { self.deadlines.answer_by }
    }

    /// Ends the queries that have no time for another round.
    pub fn expire(&mut self, now: Instant) {
        let Deadlines { last_start, answer_by, .. } = self.deadlines;
        for query in self.open_queries().take_while(|_| now >= last_start) {
            if now >= answer_by || !query.answer_with_confirmed() {
                query.conclude("the deadline came before the shards answered");
            }
        }
    }

    /// Hands the answered queries to the call, and says whether any is left for a round.
    pub fn deliver_answers(&mut self) -> bool {
        if self.queries.iter().any(Query::is_answered) {
            let answered = self.queries.extract_if(.., |query| query.is_answered());
            let answer_by = self.deadlines.answer_by;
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
