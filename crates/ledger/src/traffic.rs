//! How a day's queries are expected to be spread: as the operator says, or as on earlier days.

use std::ops::Range;

use allot_api::v1::{GetProfileResponse, ProfileSource};
use allot_auction::Window;
use allot_wire::limits::{self, PROFILE_PARTS};
use allot_wire::pb::{self, Rejection};

use crate::window::{DAY_SECONDS, WINDOW_SECONDS};

const WINDOWS: usize = (DAY_SECONDS / WINDOW_SECONDS) as usize;
const WINDOWS_PER_PART: usize = WINDOWS / PROFILE_PARTS;
/// Running means are kept in these parts of a query, so that thin traffic does not round to none.
const SIXTEENTHS: u64 = 16;
/// A longer gap in the log is an outage, which says nothing about tomorrow.
const LONGEST_GAP: i64 = 3600 / WINDOW_SECONDS;
/// No window is expected to have less than this much of the average, so no fair share is zero.
const LEAST_SIZE: f64 = 0.02;

/// Each list is empty or whole.
#[derive(Debug, Default)]
pub struct Traffic(pb::Traffic);

impl From<Option<pb::Traffic>> for Traffic {
    fn from(stored: Option<pb::Traffic>) -> Self {
        let pb::Traffic { given, learned } = stored.unwrap_or_default();
        let whole = |list: Vec<u64>, length| if list.len() == length { list } else { Vec::new() };
        Self(pb::Traffic { given: whole(given, PROFILE_PARTS), learned: whole(learned, WINDOWS) })
    }
}

impl Traffic {
    pub fn stored(&self) -> pb::Traffic {
        self.0.clone()
    }

    pub fn give(&mut self, parts: &[u64]) -> Result<(), Rejection> {
        limits::profile(parts).map_err(Rejection::invalid)?;
        let quarters = |part: &u64| std::iter::repeat_n(*part, PROFILE_PARTS / parts.len());
        self.0.given = parts.iter().flat_map(quarters).collect();
        Ok(())
    }

    /// Counts the queries of windows that have ended. The latest day weighs as much as all before.
    pub fn learn(&mut self, windows: Range<i64>, queries: u64) {
        let length = windows.end - windows.start;
        // The silence before a new cluster's first query is not its traffic.
        if length > LONGEST_GAP || (queries == 0 && self.0.learned.is_empty()) {
            return;
        }
        self.0.learned.resize(WINDOWS, 0);
        let seen = (queries.saturating_mul(SIXTEENTHS) / length as u64).saturating_add(1);
        for window in windows {
            let mean = &mut self.0.learned[window.rem_euclid(WINDOWS as i64) as usize];
            *mean = if *mean == 0 { seen } else { mean.midpoint(seen) };
        }
    }

    /// The profile in force.
    pub fn profile(&self) -> GetProfileResponse {
        let pb::Traffic { given, learned } = &self.0;
        let (source, traffic) = if !given.is_empty() {
            (ProfileSource::Operator, given.clone())
        } else if learned.contains(&0) || learned.iter().all(|mean| *mean == 1) {
            (ProfileSource::Even, vec![1; PROFILE_PARTS])
        } else {
            let sum = |part: &[u64]| part.iter().map(|mean| mean - 1).fold(0, u64::saturating_add);
            (ProfileSource::Learned, learned.chunks(WINDOWS_PER_PART).map(sum).collect())
        };
        GetProfileResponse { source: source.into(), traffic }
    }

    pub fn outlook(&self) -> Outlook {
        let parts = self.profile().traffic;
        let mean = parts.iter().map(|part| *part as f64).sum::<f64>() / PROFILE_PARTS as f64;
        let mut before = vec![0.0];
        for window in 0..WINDOWS {
            let size = parts[window / WINDOWS_PER_PART] as f64 / mean;
            before.push(before[window] + size.max(LEAST_SIZE));
        }
        Outlook { before }
    }
}

/// A profile as running sums, in windows of average traffic. Only the leader makes one.
pub struct Outlook {
    before: Vec<f64>,
}

impl Outlook {
    /// Some windows of a day that goes on after them, until the window `day_end`.
    pub fn window(&self, windows: Range<i64>, day_end: i64) -> Option<Window> {
        (!windows.is_empty() && windows.end < day_end).then(|| {
            let rest = self.size(windows.start..day_end);
            let size = self.size(windows);
            Window { share_of_rest: size / rest, size }
        })
    }

    fn size(&self, windows: Range<i64>) -> f64 {
        let split =
            |it: i64| (it.div_euclid(WINDOWS as i64), it.rem_euclid(WINDOWS as i64) as usize);
        let ((first_day, start), (last_day, end)) = (split(windows.start), split(windows.end));
        (last_day - first_day) as f64 * self.before[WINDOWS] + self.before[end] - self.before[start]
    }
}
