//! Requests that wait for an entry to be applied.

use std::collections::VecDeque;

use allot_protocol::pb::Read;
use allot_replica::Position;

/// What to answer with.
pub enum ReplyKind {
    Outcome,
    Read(Read),
}

pub struct Waiter<C> {
    pub caller: C,
    pub position: Position,
    pub reply_kind: ReplyKind,
}

/// In the order of their positions.
pub struct Waiting<C>(VecDeque<Waiter<C>>);

impl<C> Default for Waiting<C> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<C> Waiting<C> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, waiter: Waiter<C>) {
        self.0.push_back(waiter);
    }

    /// The next that an applied entry settles. Another term at its index, or a later term before
    /// it, means that its entry will never be committed.
    pub fn pop_settled(&mut self, applied: Position) -> Option<Waiter<C>> {
        self.0.pop_front_if(|it| {
            it.position.index <= applied.index || it.position.term < applied.term
        })
    }

    pub fn drain(&mut self) -> impl Iterator<Item = Waiter<C>> {
        self.0.drain(..)
    }
}
