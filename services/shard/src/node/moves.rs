//! A leader's part in moves: which steps wait, and the forgetting of what has left.

use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::{Command, MoveStep, command};
use allot_replica::{Disk, Position};

use super::Node;

impl<D: Disk, C> Node<D, C> {
    /// Whether a step of a move comes too early.
    pub(super) fn must_wait(&mut self, command: &Command) -> bool {
        let (machine, ledger) = (&self.machine, &self.machine.ledger);
        let step = match &command.kind {
            Some(command::Kind::MoveStep(MoveStep { kind: Some(step) })) => step,
            Some(command::Kind::Fence(_)) => return ledger.adopted_layout().is_some(),
            _ => return false,
        };
        match step {
            Step::Ask(_) => false,
            // It would have to forget the rest at once.
            _ if ledger.adopted_layout().is_some() => true,
            Step::Freeze(freeze) => {
                ledger.announced_move() == Some(freeze.epoch)
                    && !self.freeze_gate.is_open(freeze.epoch)
            }
            Step::Adopt(epoch) => !machine.can_serve_move(*epoch),
            // After the loss of a shard, this is how a move is adopted.
            Step::Learn(layout) => ledger
                .loaded_move()
                .is_some_and(|epoch| epoch <= layout.epoch && !machine.can_serve_move(epoch)),
            _ => false,
        }
    }

    /// One slice follows another, so that other entries come between them.
    pub(super) fn slice_is_due(&self) -> bool {
        self.machine.ledger.adopted_layout().is_some()
            && self.is_serving()
            && !self.awaits(self.forgetting)
    }

    pub(super) fn forget_slice(&mut self) {
        let kind = self.machine.ledger.adopted_layout().cloned().map(Step::Learn);
        let proposed = self.propose(command::Kind::MoveStep(MoveStep { kind }).into());
        // If the log is backed up, the next entry to be applied makes room.
        let next = Position { term: self.replica.term(), index: self.replica.applied().index + 1 };
        self.forgetting = proposed.unwrap_or(next);
    }
}
