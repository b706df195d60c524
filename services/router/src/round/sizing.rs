//! How large a caller's rounds are, and how long their lists. A wrong guess costs time, and changes
//! no decision. No I/O, no clock.

use std::sync::Mutex;

use crate::lock::lock;

const FIRST_SIZE: usize = 1024;
const LEAST_SIZE: usize = 16;
const MOST_SIZE: usize = 16_384;
/// Each step of a round holds up the small calls that arrive during it.
const MOST_SIZE_BESIDE_SMALL_CALLS: usize = 512;
const LEAST_MARGIN: f32 = 1.5;
/// Where lists are costly, shorter ones are tried, and a round is not scored while the last is open.
const COSTLY_WORK: f32 = 0.4;
const LEAST_COSTLY_MARGIN: f32 = 0.25;
const MOST_MARGIN: f32 = 1024.0;
/// What is left of the margin after a round whose lists were long enough.
const MARGIN_KEPT: f32 = 0.93;

/// How far a round's auctions got.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    /// To the end. The router or the busiest shard did this share of the work that it allows a round.
    Whole { work: f32 },
    /// There was no time for more than this share of the work.
    OutOfTime { share: f32 },
    /// To a query whose lists were too short.
    Unproven,
}

/// What is learned from one caller's rounds, or from those that small calls share.
pub struct Sizing(Mutex<Learned>);

struct Learned {
    size: usize,
    margin: f32,
    is_costly: bool,
}

impl Default for Sizing {
    fn default() -> Self {
        Self(Mutex::new(Learned { size: FIRST_SIZE, margin: LEAST_MARGIN, is_costly: false }))
    }
}

impl Sizing {
    pub fn size(&self, beside_small_calls: bool) -> usize {
        let most = if beside_small_calls { MOST_SIZE_BESIDE_SMALL_CALLS } else { MOST_SIZE };
        lock(&self.0).size.min(most)
    }

    /// What a shard multiplies the spend that it expects by.
    pub fn margin(&self) -> f32 {
        lock(&self.0).margin
    }

    /// Whether the last round took much work. Overlapping would then make long lists longer still.
    pub fn is_costly(&self) -> bool {
        lock(&self.0).is_costly
    }

    /// Takes in how a round of some size went.
    pub fn learn(&self, round_size: usize, progress: Progress) {
        let Learned { size, margin, is_costly } = &mut *lock(&self.0);
        match progress {
            Progress::Whole { work } => {
                let possible = round_size as f32 * (0.8 / work).min(2.0);
                // A round that is well below its caller's size says little of that.
                if 2 * round_size >= *size {
                    *is_costly = work > COSTLY_WORK;
                }
                *size = (possible as usize).clamp(*size, MOST_SIZE);
            }
            Progress::OutOfTime { share } => {
                *size = ((round_size as f32 * share * 0.8) as usize).clamp(LEAST_SIZE, *size);
            }
            Progress::Unproven => return *margin = (*margin * 2.0).min(MOST_MARGIN),
        }
        let least = if *is_costly { LEAST_COSTLY_MARGIN } else { LEAST_MARGIN };
        *margin = (*margin * MARGIN_KEPT).max(least.min(*margin));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_grow_while_they_are_cheap_and_shrink_to_what_a_shard_has_time_for() {
        let sizing = Sizing::default();
        (0..6).for_each(|_| sizing.learn(sizing.size(false), Progress::Whole { work: 0.1 }));
        assert_eq!(sizing.size(false), MOST_SIZE);
        assert!(sizing.size(true) < FIRST_SIZE);
        sizing.learn(8000, Progress::OutOfTime { share: 0.125 });
        sizing.learn(800, Progress::Whole { work: 0.8 });
        assert_eq!(sizing.size(false), 800);
    }

    #[test]
    fn lists_grow_at_once_when_one_is_too_short_and_shrink_slowly() {
        let sizing = Sizing::default();
        sizing.learn(1, Progress::Unproven);
        sizing.learn(1, Progress::Whole { work: 0.0 });
        assert!(sizing.margin() > 1.8 * LEAST_MARGIN);
        (0..20).for_each(|_| sizing.learn(1, Progress::Whole { work: 0.0 }));
        assert_eq!(sizing.margin(), LEAST_MARGIN);
        (0..5).for_each(|_| sizing.learn(FIRST_SIZE, Progress::Whole { work: 0.8 }));
        assert!(sizing.is_costly() && sizing.margin() < LEAST_MARGIN);
    }
}
