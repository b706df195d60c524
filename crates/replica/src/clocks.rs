//! The time that a majority's clocks have reached.
//!
//! Log time never goes back by itself, so one clock that ran a year ahead would stop budgets resetting for a
//! year. A limit on each step would instead strand a cluster that really was off for a week. A
//! majority tells the two apart.

use std::collections::BTreeMap;

#[derive(Debug, Default)]
pub struct Clocks {
    /// Each member's clock, and the tick when it was read.
    readings: BTreeMap<u64, (i64, u64)>,
}

impl Clocks {
    pub fn note(&mut self, member: u64, clock: i64, tick: u64) {
        self.readings.insert(member, (clock, tick));
    }

    /// Readings come with every heartbeat, so an old one is from a peer that has gone.
    pub fn forget_before(&mut self, tick: u64) {
        self.readings.retain(|_, (_, read)| *read >= tick);
    }

    /// `None` while fewer than a majority have been heard.
    pub fn agreed(&self, voters: impl Iterator<Item = u64>) -> Option<i64> {
        let mut clocks: Vec<_> = voters.map(|id| self.readings.get(&id).map(|it| it.0)).collect();
        clocks.sort_unstable_by(|a, b| b.cmp(a));
        *clocks.get(clocks.len() / 2)?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn agreed(readings: &[i64]) -> Option<i64> {
        let mut clocks = Clocks::default();
        (1..).zip(readings).for_each(|(member, clock)| clocks.note(member, *clock, 0));
        clocks.agreed(1..=3)
    }

    #[test]
    fn one_wrong_clock_of_three_moves_nothing() {
        assert_eq!(agreed(&[9999, 100, 101]), Some(101));
        assert_eq!(agreed(&[0, 100, 101]), Some(100));
        assert_eq!(agreed(&[9999, 100]), Some(100));
        assert_eq!(agreed(&[9999]), None);
    }
}
