//! Which replica answers a request for scores, and when.

use allot_protocol::pb::ScoreRequest;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_replica::Disk;

use super::Node;
use crate::read_queue::Job;

/// How long a request waits for the entries that it must see.
const CATCH_UP_TICKS: u32 = 3;

/// A request that this replica is behind.
pub struct EarlyScore<C> {
    caller: C,
    request: Box<ScoreRequest>,
    ticks: u32,
}

impl<D: Disk, C> Node<D, C> {
    pub(super) fn take_score(&mut self, caller: C, request: Box<ScoreRequest>) {
        if request.least_index > self.replica.applied().index {
            return self.machine.early_scores.push(EarlyScore { caller, request, ticks: 0 });
        }
        if request.least_index == 0 {
            self.freeze_gate.hear(request.router, request.heeded_move);
        }
        if request.opening.is_none() {
            return self.machine.read_queue.push(caller, Job::Score(request));
        }
        // The follower that is asked next must have applied all that this reply follows.
        self.replica.send_commit_index();
        self.replies.push((caller, self.machine.score(&request)));
    }

    /// Queues those that it has caught up with.
    pub(super) fn release_early_scores(&mut self) {
        let applied = self.replica.applied().index;
        for it in self.machine.early_scores.extract_if(.., |it| it.request.least_index <= applied) {
            self.machine.read_queue.push(it.caller, Job::Score(it.request));
        }
    }

    /// Call once a tick.
    pub(super) fn decline_early_scores(&mut self) {
        let late = self.machine.early_scores.extract_if(.., |it| {
            it.ticks += 1;
            it.ticks > CATCH_UP_TICKS
        });
        self.replies.extend(late.map(|it| (it.caller, Reply::Busy(true))));
    }
}
