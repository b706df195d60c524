//! The exposure and the clicks of a bid or a bidder, which fade with age.

use super::delays::{Arrivals, WHOLE};

pub const HOUR_SECONDS: i64 = 3600;
pub const MILLION: u64 = 1_000_000;
/// What an hour leaves of a count, in 2³²ths. It halves in four days.
const KEPT_EACH_HOUR: u128 = 4_264_068_101;
/// Settled counts are scaled down to this many clicks, so that a busy bid follows a change in hours.
const MOST_CLICKS: u64 = 256 * MILLION;

/// The open pacing interval, and when it began in the time of tokens.
#[derive(Clone, Copy, Debug)]
pub struct LearningTime {
    pub interval: i64,
    pub start: i64,
}

impl LearningTime {
    pub fn hour(self) -> i64 {
        self.start.div_euclid(HOUR_SECONDS)
    }
}

/// In millionths. A bid's exposure is its placements, each by its slot's weight. A bidder's is the
/// clicks that its given rates expected of those.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    pub exposure: u64,
    pub clicks: u64,
}

impl Evidence {
    fn plus(self, other: Self) -> Self {
        Self {
            exposure: self.exposure.saturating_add(other.exposure),
            clicks: self.clicks.saturating_add(other.clicks),
        }
    }

    fn times(self, numerator: u128, denominator: u128) -> Self {
        let [exposure, clicks] = [self.exposure, self.clicks]
            .map(|it| (u128::from(it) * numerator / denominator) as u64);
        Self { exposure, clicks }
    }

    fn after(self, hours: i64) -> Self {
        let (mut kept, mut power, mut hours) = (1 << 32, KEPT_EACH_HOUR, hours.max(0));
        while hours > 0 {
            kept = if hours % 2 == 1 { (kept * power) >> 32 } else { kept };
            (power, hours) = ((power * power) >> 32, hours / 2);
        }
        self.times(kept, 1 << 32)
    }
}

#[derive(Debug, Default)]
pub struct Counts {
    /// Of the hours whose clicks have all come, as of the last of them.
    pub settled: (i64, Evidence),
    /// Of the later hours, in order. A click counts for the hour of its placement.
    pub recent: Vec<(i64, Evidence)>,
    /// The last interval in which something was added, and the evidence when that began.
    pub frozen: (i64, Evidence),
}

impl Counts {
    /// As it was when the interval began, so that rates change only between intervals. Exposure counts
    /// only as far as its clicks should have come.
    pub fn evidence(&self, time: LearningTime, arrivals: &Arrivals) -> Evidence {
        if self.frozen.0 == time.interval {
            return self.frozen.1;
        }
        let recent = self.recent.iter().map(|&(hour, evidence)| {
            let exposure =
                evidence.times(arrivals.arrived(hour, time).into(), WHOLE.into()).exposure;
            (hour, Evidence { exposure, ..evidence })
        });
        let all = recent.chain([self.settled]).map(|(hour, it)| it.after(time.hour() - hour));
        all.fold(Evidence::default(), Evidence::plus)
    }

    pub fn add(&mut self, hour: i64, more: Evidence, time: LearningTime, arrivals: &Arrivals) {
        if self.frozen.0 != time.interval {
            self.frozen = (time.interval, self.evidence(time, arrivals));
            self.settle(time.hour() - arrivals.hours());
        }
        match self.recent.binary_search_by_key(&hour, |it| it.0) {
            Ok(at) => self.recent[at].1 = self.recent[at].1.plus(more),
            Err(_) if hour <= self.settled.0 => self.settled.1 = self.settled.1.plus(more),
            Err(at) => {
                self.recent.reserve_exact(1);
                self.recent.insert(at, (hour, more));
            }
        }
    }

    pub fn scale_exposure(&mut self, millionths: u128) {
        for (_, evidence) in
            [&mut self.settled, &mut self.frozen].into_iter().chain(&mut self.recent)
        {
            let scaled = u128::from(evidence.exposure) * millionths / u128::from(MILLION);
            evidence.exposure = scaled.try_into().unwrap_or(u64::MAX);
        }
    }

    fn settle(&mut self, before_hour: i64) {
        for (hour, evidence) in self.recent.extract_if(.., |it| it.0 < before_hour) {
            let sum = self.settled.1.after(hour - self.settled.0).plus(evidence);
            self.settled =
                (hour, sum.times(MOST_CLICKS.into(), sum.clicks.max(MOST_CLICKS).into()));
        }
    }
}
