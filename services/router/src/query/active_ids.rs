//! The request ids that this router is working on.
//!
//! A copy of such a request waits for the first one's answer. It would get the same from the id's
//! shard, but only after an auction of its own, whose spend would sway the auctions that follow it.

use std::collections::hash_map::Entry;
use std::sync::Mutex;

use allot_api::v1::{AllocateResponse, AllocateResult, Failure, FailureReason};
use allot_protocol::pb::RequestKey;
use foldhash::HashMap;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Query;
use super::idempotency::id_reused;
use crate::lock::lock;

/// How the first request with an id ended.
#[derive(Clone)]
pub struct Original {
    fingerprint: u64,
    answer_by: Instant,
    result: Result<AllocateResponse, Failure>,
}

/// What a copy of a request does once the first has ended.
pub enum CopyResult {
    Answer(AllocateResult),
    /// It might do better with a try of its own.
    Retry,
}

impl Original {
    pub fn result_for(self, copy: &Query, answer_by: Instant) -> CopyResult {
        let is_alike = self.fingerprint == copy.params.fingerprint;
        let result = match self.result {
            Ok(_) if !is_alike => Err(id_reused()),
            Err(failure) if failure.reason() == FailureReason::RequestIdReused && !is_alike => {
                return CopyResult::Retry;
            }
            Err(_) if answer_by > self.answer_by => return CopyResult::Retry,
            result => result,
        };
        CopyResult::Answer(result.into())
    }
}

/// Each with the copies that wait for it.
#[derive(Default)]
pub struct ActiveIds(Mutex<HashMap<RequestKey, Vec<oneshot::Sender<Original>>>>);

impl ActiveIds {
    /// Lists a query's id, if it has one. If that is listed already, gives the way to its answer.
    pub fn begin(&self, query: &mut Query) -> Option<oneshot::Receiver<Original>> {
        let key = query.request_key()?;
        match lock(&self.0).entry(key) {
            Entry::Occupied(mut copies) => {
                let (sender, original) = oneshot::channel();
                copies.get_mut().push(sender);
                Some(original)
            }
            Entry::Vacant(entry) => {
                entry.insert(Vec::new());
                query.is_original = true;
                None
            }
        }
    }

    /// Gives the result of an answered query, to its copies too.
    pub fn end(&self, query: Query, answer_by: Instant) -> AllocateResult {
        let copies = self.remove(&query).unwrap_or_default();
        if copies.is_empty() {
            return query.into_result().into();
        }
        let fingerprint = query.params.fingerprint;
        let original = Original { fingerprint, answer_by, result: query.into_result() };
        copies.into_iter().for_each(|copy| drop(copy.send(original.clone())));
        original.result.into()
    }

    /// Leaves the copies of a query that will get no answer to try for themselves.
    pub fn abandon(&self, query: &Query) {
        self.remove(query);
    }

    fn remove(&self, query: &Query) -> Option<Vec<oneshot::Sender<Original>>> {
        let key = query.request_key().filter(|_| query.is_original)?;
        lock(&self.0).remove(&key)
    }
}
