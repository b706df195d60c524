//! Requests that wait for an entry to be applied.

use std::collections::VecDeque;

use allot_ledger::Ledger;
use allot_replica::Position;
use allot_wire::pb::session_response::Kind as Reply;
use allot_wire::pb::{Outcome, Read, Reading, Score};

const MOST_WAITING: usize = 4096;

/// What to answer with.
pub enum Want {
    Outcome,
    Reading(Read),
    Scores(Score),
}

pub struct Waiter<C> {
    pub caller: C,
    pub position: Position,
    pub want: Want,
}

/// In the order of their positions.
pub struct Waiting<C>(VecDeque<Waiter<C>>);

impl<C> Default for Waiting<C> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<C> Waiting<C> {
    pub fn is_full(&self) -> bool {
        self.0.len() >= MOST_WAITING
    }

    pub fn last(&self) -> Option<Position> {
        self.0.back().map(|waiter| waiter.position)
    }

    pub fn push(&mut self, waiter: Waiter<C>) {
        self.0.push_back(waiter);
    }

    /// Answers those that an applied entry settles. Another term at their index, or a later term
    /// before it, means that their entry will never be committed.
    pub fn settle(
        &mut self,
        applied: Position,
        mut outcome: Outcome,
        ledger: &mut Ledger,
        mut answer: impl FnMut(C, Reply),
    ) {
        let settled = |it: &mut Waiter<C>| {
            it.position.index <= applied.index || it.position.term < applied.term
        };
        while let Some(waiter) = self.0.pop_front_if(settled) {
            let reply = match waiter.want {
                _ if waiter.position != applied => Reply::NotLeader(true),
                Want::Outcome => Reply::Outcome(std::mem::take(&mut outcome)),
                Want::Reading(read) => {
                    Reply::Reading(Reading { applied_index: applied.index, ..ledger.read(&read) })
                }
                Want::Scores(score) => Reply::Scores(ledger.score(&score)),
            };
            answer(waiter.caller, reply);
        }
    }

    /// Answers everyone, when this replica can no longer tell what became of their entries.
    pub fn abandon(&mut self, mut answer: impl FnMut(C, Reply)) {
        for waiter in self.0.drain(..) {
            let changes = matches!(waiter.want, Want::Outcome);
            answer(
                waiter.caller,
                if changes { Reply::InDoubt(true) } else { Reply::NotLeader(true) },
            );
        }
    }
}
