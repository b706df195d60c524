//! The ledger, its scorer, and the requests that wait for either.

use std::collections::VecDeque;

use allot_ledger::Ledger;
use allot_replica::{Fault, Position, pb::Record};
use allot_scoring::Scorer;
use allot_wire::pb::session_response::Kind as Reply;
use allot_wire::pb::{Entry, Filters, Outcome, Read, Reading, read};
use allot_wire::version;
use prost::Message;

use crate::backlog::{Backlog, Job};
use crate::waiting::{Waiter, Waiting, Want};

const MOST_WAITING: usize = 4096;
/// No further job begins in a turn that has done this much, so that commits get theirs.
const TURN_STEPS: usize = 1 << 17;

pub struct Machine<C> {
    pub ledger: Ledger,
    pub scorer: Scorer,
    pub waiting: Waiting<C>,
    pub backlog: Backlog<C>,
    /// The outcomes of changes to bids, each held until the scorer has that many changes in force.
    unindexed: VecDeque<(u64, C, Outcome)>,
}

impl<C> Machine<C> {
    pub fn new(records: Vec<Record>) -> Result<Self, Fault> {
        let (ledger, scorer, waiting, backlog, unindexed) = Default::default();
        let mut machine = Self { ledger, scorer, waiting, backlog, unindexed };
        machine.restore(records, |_, _| {}).map(|()| machine)
    }

    /// How many callers wait for an answer.
    pub fn callers(&self) -> usize {
        self.waiting.len() + self.backlog.len() + self.unindexed.len()
    }

    pub fn is_full(&self) -> bool {
        self.callers() >= MOST_WAITING
    }

    pub fn has_work(&self) -> bool {
        self.backlog.len() > 0 || self.scorer.has_bids_to_index()
    }

    /// Replaces the whole state.
    pub fn restore(
        &mut self,
        records: Vec<Record>,
        mut answer: impl FnMut(C, Reply),
    ) -> Result<(), Fault> {
        check_version(Ledger::version_of(records.iter().map(|it| (&*it.key, &*it.value))))?;
        // The old state goes first, so that memory never holds both.
        (self.ledger, self.scorer) = Default::default();
        self.ledger = Ledger::restore(records.into_iter().map(|it| (it.key, it.value)))
            .map_err(|error| Fault::Damaged(error.to_string()))?;
        self.scorer.catch_up(&mut self.ledger);
        self.unindexed.drain(..).for_each(|(_, caller, it)| answer(caller, Reply::Outcome(it)));
        self.abandon(answer);
        Ok(())
    }

    /// Answers those that wait for entries, when this replica cannot tell what became of them.
    pub fn abandon(&mut self, mut answer: impl FnMut(C, Reply)) {
        for Waiter { caller, want, .. } in self.waiting.drain() {
            let changes = matches!(want, Want::Outcome);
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
        let touched = self.ledger.take_touched();
        let changes_bids = !touched.bids.is_empty();
        self.scorer.observe(&self.ledger, touched);
        while let Some(Waiter { caller, position: own, want }) = self.waiting.pop_settled(position)
        {
            match want {
                _ if own != position => answer(caller, Reply::NotLeader(true)),
                Want::Outcome if changes_bids => {
                    let (changes, _) = self.scorer.changes();
                    self.unindexed.push_back((changes, caller, std::mem::take(&mut outcome)));
                }
                Want::Outcome => answer(caller, Reply::Outcome(std::mem::take(&mut outcome))),
                Want::Reading(read) => self.backlog.push(caller, Job::Read(read)),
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
            && let Some((caller, job)) = self.backlog.pop()
        {
            match (job, applied) {
                (_, None) => answer(caller, Reply::NotLeader(true)),
                // Half a shard must count as missing, not as one without bids.
                (Job::Score(_), _) if self.ledger.is_restoring() => {
                    answer(caller, Reply::Busy(true))
                }
                (Job::Score(request), _) => {
                    answer(caller, Reply::Scores(self.scorer.score(&self.ledger, &request)));
                }
                // Its steps are not counted, so it ends the turn.
                (Job::Read(read), Some(applied_index)) => {
                    return answer(
                        caller,
                        Reply::Reading(Reading { applied_index, ..self.read(&read) }),
                    );
                }
            }
        }
    }

    fn read(&mut self, read: &Read) -> Reading {
        let filters = read.kind.iter().filter_map(|kind| match kind {
            read::Kind::Explain(filters) => Some(filters),
            _ => None,
        });
        let filter = filters.flat_map(Filters::iter).next();
        let explained = filter.map(|filter| self.scorer.explain(&self.ledger, filter));
        Reading { explained, ..self.ledger.read(read) }
    }
}

/// A replica stops at what it cannot read. To pass over it would be to drift from the others.
fn check_version(found: u32) -> Result<(), Fault> {
    let known = version::current();
    (found <= known).then_some(()).ok_or(Fault::Upgraded { found, known })
}
