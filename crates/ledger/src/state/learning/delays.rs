//! How long after its placements a bidder's clicks come.

use super::counts::{HOUR_SECONDS, LearningTime};

/// Later clicks count as this late.
const LONGEST_HOURS: i64 = 48;
/// After twice this long, the counts are halved.
const MEMORY_HOURS: i64 = 7 * 24;
/// What one click counts for.
const CLICK: u64 = 256;
/// A share of all clicks.
pub const WHOLE: u64 = 1 << 16;

#[derive(Debug, Default)]
pub struct Delays {
    /// By the number of hours that began between a placement and its click.
    pub clicks: Vec<u64>,
    /// The hour from which they count.
    pub since: i64,
}

/// For each number of hours: the share of clicks that are no later. It ends where nearly all are.
#[derive(Clone, Debug, Default)]
pub struct Arrivals(pub Vec<u64>);

impl Delays {
    pub fn add(&mut self, placed_hour: i64, hour: i64) {
        if hour - self.since > 2 * MEMORY_HOURS {
            self.clicks.iter_mut().for_each(|clicks| *clicks /= 2);
            self.since = hour - MEMORY_HOURS;
        }
        let delay = (hour - placed_hour).clamp(0, LONGEST_HOURS) as usize;
        self.clicks.resize(self.clicks.len().max(delay + 1), 0);
        self.clicks[delay] += CLICK;
    }

    /// Until clicks say otherwise, they are taken to come at once.
    pub fn arrivals(&self, time: LearningTime) -> Arrivals {
        // Long delays have had less time to show.
        let hours = (time.hour() - self.since + 1).clamp(1, 2 * MEMORY_HOURS) as u64;
        let sums = (0..).zip(&self.clicks).scan(CLICK / 2, |sum, (delay, clicks)| {
            *sum += clicks * hours / hours.saturating_sub(delay).max(1);
            Some(*sum)
        });
        let all = sums.clone().last().unwrap_or(1);
        let shares = sums.map(|sum| (u128::from(sum) * u128::from(WHOLE) / u128::from(all)) as u64);
        Arrivals(shares.take_while(|share| *share < WHOLE - WHOLE / 100).collect())
    }
}

impl Arrivals {
    /// After so many hours, an hour's clicks have all come.
    pub fn hours(&self) -> i64 {
        self.0.len() as i64 + 1
    }

    /// The share of an hour's clicks that have come by now.
    pub fn arrived(&self, hour: i64, time: LearningTime) -> u64 {
        let by = |delay: i64| self.0.get(delay as usize).copied().unwrap_or(WHOLE);
        match time.hour() - hour {
            ..=0 => by(0),
            age => {
                by(age - 1)
                    + by(age).saturating_sub(by(age - 1))
                        * time.start.rem_euclid(HOUR_SECONDS) as u64
                        / HOUR_SECONDS as u64
            }
        }
    }
}
