//! When a checkpoint is taken, and when it is written. No I/O, no clock.

use crate::disk::Change;
use crate::pb::{CheckpointMeta, Member};
use crate::position::Position;

/// However quiet the log, no more ticks than this pass between checkpoints. It is well above the
/// time between those that replicas take together, which it would otherwise get in the way of.
const LONGEST_TICKS: u64 = 900;

#[derive(Default)]
pub(crate) struct CheckpointSchedule {
    stage: Stage,
    taken_at: u64,
    /// The log that has been applied since the last checkpoint was taken.
    unsaved_bytes: usize,
    /// That of the last checkpoint which the other replicas take too.
    shared_index: u64,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    /// Taken, and to be written at this tick.
    Held(u64, CheckpointMeta, Vec<Change>),
    Writing,
}

/// Lets the host take a checkpoint at the entry that it has just applied. Replicas that do so at the
/// same entries compare their checksums.
pub struct Checkpointer<'a> {
    schedule: &'a mut CheckpointSchedule,
    tick: u64,
    applied: Position,
    members: &'a [Member],
}

impl Checkpointer<'_> {
    /// It is written in `delay_ticks`. `changes` is not called if the last one is still unwritten.
    pub fn take(self, delay_ticks: u64, changes: impl FnOnce() -> Vec<Change>) {
        if matches!(self.schedule.stage, Stage::Idle) {
            self.schedule.shared_index = self.applied.index;
        }
        self.take_alone(delay_ticks, changes);
    }

    /// The same, at an entry where other replicas may take none.
    pub(crate) fn take_alone(self, delay_ticks: u64, changes: impl FnOnce() -> Vec<Change>) {
        let Position { index, term } = self.applied;
        let meta = || CheckpointMeta { index, term, members: self.members.into(), checksum: 0 };
        self.schedule.take(self.tick, delay_ticks, || (meta(), changes()));
    }
}

impl CheckpointSchedule {
    pub fn at<'a>(
        &'a mut self,
        tick: u64,
        applied: Position,
        members: &'a [Member],
    ) -> Checkpointer<'a> {
        Checkpointer { schedule: self, tick, applied, members }
    }

    /// Counts an entry that has been applied.
    pub fn count_applied(&mut self, bytes: usize) {
        self.unsaved_bytes += bytes;
    }

    /// Whether the other replicas take a checkpoint at this index too.
    pub fn is_shared(&self, index: u64) -> bool {
        index == self.shared_index
    }

    pub fn is_overdue(&self, tick: u64, most_bytes: usize) -> bool {
        self.unsaved_bytes >= most_bytes || tick - self.taken_at >= LONGEST_TICKS
    }

    /// Takes a checkpoint to be written in `delay` ticks. If one is held, that is hurried instead.
    fn take(
        &mut self,
        tick: u64,
        delay: u64,
        take: impl FnOnce() -> (CheckpointMeta, Vec<Change>),
    ) {
        match &mut self.stage {
            Stage::Idle => {
                let (meta, changes) = take();
                self.stage = Stage::Held(tick + delay, meta, changes);
                (self.taken_at, self.unsaved_bytes) = (tick, 0);
            }
            Stage::Held(due, ..) => *due = tick,
            Stage::Writing => {}
        }
    }

    /// The checkpoint to begin writing now. [`CheckpointSchedule::end`] must follow.
    pub fn release(&mut self, tick: u64) -> Option<(CheckpointMeta, Vec<Change>)> {
        match std::mem::replace(&mut self.stage, Stage::Writing) {
            Stage::Held(due, meta, changes) if due <= tick => Some((meta, changes)),
            stage => {
                self.stage = stage;
                None
            }
        }
    }

    /// The checkpoint has been written.
    pub fn end(&mut self) {
        self.stage = Stage::Idle;
    }

    /// A snapshot has taken the place of all that was applied, and of any checkpoint of that.
    pub fn snapshot_installed(&mut self) {
        (self.stage, self.unsaved_bytes) = (Stage::Idle, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take(schedule: &mut CheckpointSchedule, tick: u64, delay: u64) {
        schedule.take(tick, delay, || {
            (CheckpointMeta { index: tick, ..CheckpointMeta::default() }, Vec::new())
        });
    }

    fn released(schedule: &mut CheckpointSchedule, tick: u64) -> Option<u64> {
        schedule.release(tick).map(|(meta, _)| meta.index)
    }

    #[test]
    fn a_checkpoint_is_written_once_after_its_delay() {
        let mut schedule = CheckpointSchedule::default();
        take(&mut schedule, 10, 5);
        assert_eq!([14, 15, 16].map(|tick| released(&mut schedule, tick)), [None, Some(10), None]);
    }

    #[test]
    fn changes_that_were_taken_are_written_before_any_more_are() {
        let mut schedule = CheckpointSchedule::default();
        take(&mut schedule, 10, 50);
        take(&mut schedule, 11, 0);
        assert_eq!(released(&mut schedule, 11), Some(10));
        take(&mut schedule, 12, 0);
        assert_eq!(released(&mut schedule, 12), None);
        schedule.end();
        take(&mut schedule, 13, 0);
        assert_eq!(released(&mut schedule, 13), Some(13));
    }

    #[test]
    fn a_held_checkpoint_is_not_written_over_a_snapshot() {
        let mut schedule = CheckpointSchedule::default();
        take(&mut schedule, 10, 5);
        schedule.snapshot_installed();
        assert_eq!(released(&mut schedule, 15), None);
    }
}
