//! Queries and revenue by quarter of an hour, which any zone's midnight falls between.

use allot_api::v1::QuarterHour;

pub const QUARTER_SECONDS: i64 = 900;
/// By count and not by time, so that clocks that are years ahead erase nothing.
const KEPT: usize = 288;

/// One shard's, or the sum of several. Oldest first.
#[derive(Clone, Debug, Default)]
pub struct History(Vec<QuarterHour>);

impl History {
    pub fn quarters(&self) -> &[QuarterHour] {
        &self.0
    }

    /// Adds to the quarter that its `start_time` is in.
    #[inline]
    pub fn add(&mut self, more: QuarterHour) {
        let start_time = more.start_time - more.start_time.rem_euclid(QUARTER_SECONDS);
        let found = match self.0.last() {
            Some(last) if last.start_time == start_time => Ok(self.0.len() - 1),
            _ => self.0.binary_search_by_key(&start_time, |it| it.start_time),
        };
        match found.map(|at| &mut self.0[at]) {
            Ok(sum) => {
                sum.queries = sum.queries.saturating_add(more.queries);
                sum.filled = sum.filled.saturating_add(more.filled);
                sum.billed_micros = sum.billed_micros.saturating_add(more.billed_micros);
            }
            Err(at) => {
                self.0.insert(at, QuarterHour { start_time, ..more });
                self.0.drain(..self.0.len().saturating_sub(KEPT));
            }
        }
    }

    /// Counts what is later than `now` for the quarter of that.
    pub fn rewind(&mut self, now: i64) {
        let later = self.0.split_off(self.0.partition_point(|it| it.start_time <= now));
        self.extend(later.into_iter().map(|it| QuarterHour { start_time: now, ..it }));
    }
}

impl Extend<QuarterHour> for History {
    fn extend<I: IntoIterator<Item = QuarterHour>>(&mut self, quarters: I) {
        quarters.into_iter().for_each(|it| self.add(it));
    }
}
