//! When a checkpoint is taken, and when it is written. No I/O, no clock.

use crate::disk::Change;
use crate::pb::Mark;

/// However quiet the log, no more ticks than this pass between checkpoints.
const LONGEST_TICKS: u64 = 600;

#[derive(Default)]
pub(crate) struct Schedule {
    stage: Stage,
    taken_at: u64,
    /// The log that has been applied since the last checkpoint was taken.
    pub unsaved_bytes: usize,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    /// Taken, and to be written at this tick.
    Held(u64, Mark, Vec<Change>),
    Writing,
}

impl Schedule {
    pub fn is_overdue(&self, tick: u64, most_bytes: usize) -> bool {
        self.unsaved_bytes >= most_bytes || tick - self.taken_at >= LONGEST_TICKS
    }

    /// Takes a checkpoint to be written in `delay` ticks. If one is held, that is hurried instead.
    pub fn take(&mut self, tick: u64, delay: u64, take: impl FnOnce() -> (Mark, Vec<Change>)) {
        match &mut self.stage {
            Stage::Idle => {
                let (mark, changes) = take();
                let stage = Stage::Held(tick + delay, mark, changes);
                *self = Self { stage, taken_at: tick, unsaved_bytes: 0 };
            }
            Stage::Held(due, ..) => *due = tick,
            Stage::Writing => {}
        }
    }

    /// The checkpoint to begin writing now. [`Schedule::end`] must follow.
    pub fn release(&mut self, tick: u64) -> Option<(Mark, Vec<Change>)> {
        match std::mem::replace(&mut self.stage, Stage::Writing) {
            Stage::Held(due, mark, changes) if due <= tick => Some((mark, changes)),
            stage => {
                self.stage = stage;
                None
            }
        }
    }

    /// The checkpoint has been written, or a snapshot has taken its place.
    pub fn end(&mut self) {
        self.stage = Stage::Idle;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take(schedule: &mut Schedule, tick: u64, delay: u64) {
        schedule.take(tick, delay, || (Mark { index: tick, ..Mark::default() }, Vec::new()));
    }

    fn released(schedule: &mut Schedule, tick: u64) -> Option<u64> {
        schedule.release(tick).map(|(mark, _)| mark.index)
    }

    #[test]
    fn a_checkpoint_is_written_once_after_its_delay() {
        let mut schedule = Schedule::default();
        take(&mut schedule, 10, 5);
        assert_eq!([14, 15, 16].map(|tick| released(&mut schedule, tick)), [None, Some(10), None]);
    }

    #[test]
    fn changes_that_were_taken_are_written_before_any_more_are() {
        let mut schedule = Schedule::default();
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
        let mut schedule = Schedule::default();
        take(&mut schedule, 10, 5);
        schedule.end();
        assert_eq!(released(&mut schedule, 15), None);
    }
}
