//! The ledger, its scorer, and the requests that wait for either.

use std::collections::VecDeque;

use allot_ledger::Ledger;
use allot_panics::{Work, catch};
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{
    Entry, Filters, Outcome, Read, ReadResult, Rejection, ScoreRequest, outcome, read,
};
use allot_protocol::version;
use allot_replica::{Fault, Position, pb::Record};
use allot_scoring::Scorer;
use prost::Message;

use crate::node::EarlyScore;
use crate::read_queue::{Job, ReadQueue};
use crate::waiting::{ReplyKind, Waiter, Waiting};

const MOST_WAITING: usize = 4096;
/// No further job begins in a turn that has done this much, so that commits get theirs.
const TURN_STEPS: usize = 1 << 17;

pub struct StateMachine<C> {
    pub ledger: Ledger,
    pub scorer: Scorer,
    pub waiting: Waiting<C>,
    pub read_queue: ReadQueue<C>,
    pub early_scores: Vec<EarlyScore<C>>,
    /// The scorer has indexed what a move has brought once it has this many changes in force.
    loaded_changes: u64,
    /// The outcomes of changes to bids, each held until the scorer has that many changes in force.
    unindexed: VecDeque<(u64, C, Outcome)>,
}

impl<C> StateMachine<C> {
    pub fn new(records: Vec<Record>) -> Result<Self, Fault> {
        let (ledger, scorer, waiting, read_queue, early_scores, loaded_changes, unindexed) =
            Default::default();
        let mut machine =
            Self { ledger, scorer, waiting, read_queue, early_scores, loaded_changes, unindexed };
        machine.restore(records, |_, _| {}).map(|()| machine)
    }

    /// How many callers wait for an answer.
    pub fn callers(&self) -> usize {
        self.waiting.len() + self.read_queue.len() + self.early_scores.len() + self.unindexed.len()
    }

    pub fn is_full(&self) -> bool {
        self.callers() >= MOST_WAITING
    }

    pub fn has_work(&self) -> bool {
        self.read_queue.len() > 0 || self.scorer.has_bids_to_index()
    }

    /// Replaces the whole state.
    pub fn restore(
        &mut self,
        records: Vec<Record>,
        mut answer: impl FnMut(C, Reply),
    ) -> Result<(), Fault> {
        check_version(Ledger::version_of(records.iter().map(|it| (&*it.key, &*it.value))))?;
        // The old state goes first, so that memory never holds both.
        (self.ledger, self.scorer, self.loaded_changes) = Default::default();
        self.ledger = Ledger::from_records(records.into_iter().map(|it| (it.key, it.value)))
            .map_err(|error| Fault::Damaged(error.to_string()))?;
        self.scorer.catch_up(&mut self.ledger);
        self.unindexed.drain(..).for_each(|(_, caller, it)| answer(caller, Reply::Outcome(it)));
        self.abandon(answer);
        Ok(())
    }

    /// Answers those that wait for entries, when this replica cannot tell what became of them.
    pub fn abandon(&mut self, mut answer: impl FnMut(C, Reply)) {
        for Waiter { caller, reply_kind, .. } in self.waiting.drain() {
            let changes = matches!(reply_kind, ReplyKind::Outcome);
            answer(caller, if changes { Reply::InDoubt(true) } else { Reply::NotLeader(true) });
        }
    }

    pub fn apply(
        &mut self,
        position: Position,
        entry: &[u8],
        mut answer: impl FnMut(C, Reply),
    ) -> Result<(), Fault> {
        let damaged = |error| Fault::Damaged(format!("entry {}: {error}", position.index));
        let entry = Entry::decode(entry).map_err(damaged)?;
        check_version(entry.version)?;
        let mut outcome = self.ledger.apply(entry);
        let changed = self.ledger.take_changed_bidders();
        let changes_bids = !changed.bids.is_empty();
        self.scorer.observe(&self.ledger, changed);
        if changes_bids && matches!(outcome.kind, Some(outcome::Kind::MoveProgress(_))) {
            self.loaded_changes = self.scorer.changes().0;
        }
        while let Some(Waiter { caller, position: own, reply_kind }) =
            self.waiting.pop_settled(position)
        {
            match reply_kind {
                _ if own != position => answer(caller, Reply::NotLeader(true)),
                ReplyKind::Outcome if changes_bids => {
                    let (changes, _) = self.scorer.changes();
                    self.unindexed.push_back((changes, caller, std::mem::take(&mut outcome)));
                }
                ReplyKind::Outcome => answer(caller, Reply::Outcome(std::mem::take(&mut outcome))),
                ReplyKind::Read(read) => self.read_queue.push(caller, Job::Read(read)),
            }
        }
        Ok(())
    }

    /// Indexes, scores and reads for a short while. `applied` is given if this replica serves.
    pub fn work(&mut self, applied: Option<u64>, mut answer: impl FnMut(C, Reply)) {
        if self.scorer.has_bids_to_index() {
            self.scorer.index_some(&self.ledger);
        }
        let (_, in_force) = self.scorer.changes();
        while let Some((_, caller, outcome)) = self.unindexed.pop_front_if(|it| it.0 <= in_force) {
            answer(caller, Reply::Outcome(outcome));
        }
        let before = self.scorer.steps();
        while self.scorer.steps() - before < TURN_STEPS
            && let Some((caller, job)) = self.read_queue.pop()
        {
            match (job, applied) {
                // The leader may have acknowledged bids that this replica has yet to index.
                (Job::Score(request), None) if request.least_index > 0 => {
                    let is_indexed = self.scorer.changes().0 == in_force;
                    answer(
                        caller,
                        if is_indexed { self.score(&request) } else { Reply::Busy(true) },
                    );
                }
                (_, None) => answer(caller, Reply::NotLeader(true)),
                (Job::Score(request), _) => answer(caller, self.score(&request)),
                // Its steps are not counted, so it ends the turn.
                (Job::Read(read), Some(applied_index)) => {
                    return answer(
                        caller,
                        Reply::Read(ReadResult { applied_index, ..self.read(&read) }),
                    );
                }
            }
        }
    }

    pub fn score(&mut self, request: &ScoreRequest) -> Reply {
        // Half a shard must count as missing, not as one without bids.
        match self.ledger.is_restoring() {
            true => Reply::Busy(true),
            false => Reply::Scores(self.scorer.score(&self.ledger, request)),
        }
    }

    /// Whether all the bids that a move brings would take part in auctions.
    pub fn can_serve_move(&self, epoch: u64) -> bool {
        self.ledger.has_loaded(epoch) && self.scorer.changes().1 >= self.loaded_changes
    }

    /// A read that panics gets a rejection, which no router takes to another replica.
    fn read(&mut self, read: &Read) -> ReadResult {
        catch(Work::Reading, || self.answer(read)).unwrap_or_else(|panic| {
            self.scorer.clear_cache();
            let rejection = Some(Rejection::internal(panic.to_string()));
            ReadResult { rejection, ..self.ledger.read(&Read { kind: None, epoch: read.epoch }) }
        })
    }

    fn answer(&mut self, read: &Read) -> ReadResult {
        let (ledger, mut result) = (&self.ledger, self.ledger.read(read));
        let mut explain = |filters: Option<&Filters>, wanted| {
            Some(self.scorer.explain(ledger, filters?.iter().next()?, wanted))
        };
        match &read.kind {
            Some(read::Kind::Explain(filters)) => result.explained = explain(Some(filters), ""),
            Some(read::Kind::ExplainFor(it)) => {
                result.explained = explain(it.filters.as_ref(), &it.bidder_id)
            }
            Some(read::Kind::Diagnose(request)) if result.rejection.is_none() => {
                let bidder = ledger.accounts().find(&request.id);
                result.matched = bidder.map(|it| self.scorer.matched_samples(ledger, it));
            }
            _ => {}
        }
        result
    }
}

/// A replica stops at what it cannot read. To pass over it would be to drift from the others.
fn check_version(found: u32) -> Result<(), Fault> {
    let known = version::current();
    (found <= known).then_some(()).ok_or(Fault::Upgraded { found, known })
}
