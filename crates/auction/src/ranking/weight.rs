//! Section 8's weights: up after an interval under the fair share, down after one over it.
//!
//! The paper gives the idea and no formula. This one is a gradient step on the bidder's price in
//! the dual of the allocation LP, and has no proven ratio.

use crate::{Funds, Micros, psi};

const MILLION: f64 = 1e6;
/// How far one interval moves the weight's logarithm, for each fair share over or under.
const STEP: f64 = 0.008;
/// A new weight knows nothing, so it starts with this many more steps, halved at the age below.
const HASTE: f64 = 6.0;
const HASTE_INTERVALS: f64 = 10.0;
/// The most that an interval counts for, in fair shares over. A small bidder's spend comes in lumps,
/// and a tighter limit would hide them and let it run dry early.
const MOST_OVER: f64 = 8.0;
/// Keeps one late update, which stands for many intervals, from overshooting.
const LONGEST_STEP: f64 = 0.2;
/// From here a weight can still recover within a day.
const LEAST: f64 = 0.02;

/// What `adaptive` multiplies a bidder's score by, in millionths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Weight(u32);

/// A stretch of the day that has just ended, by the traffic expected in it.
#[derive(Clone, Copy, Debug)]
pub struct PacingInterval {
    /// Its share of the traffic from its start to the end of the bidder's day.
    pub share_of_rest: f64,
    /// 1 for an interval of average traffic.
    pub size: f64,
}

impl Default for Weight {
    fn default() -> Self {
        Self(MILLION as u32)
    }
}

impl Weight {
    /// Zero stands for no weight given, which is 1.
    pub fn from_ppm(ppm: u32) -> Self {
        if ppm == 0 { Self::default() } else { Self(ppm) }
    }

    /// The inverse of [`Weight::from_ppm`].
    pub fn ppm(self) -> u32 {
        if self == Self::default() { 0 } else { self.0 }
    }

    pub fn get(self) -> f64 {
        f64::from(self.0) / MILLION
    }

    /// The weight after an interval in which a bidder spent `spent`, and was left with `funds`.
    /// `age` is how many times it has been set today.
    #[must_use]
    pub fn after(self, interval: PacingInterval, spent: Micros, funds: &Funds, age: u32) -> Self {
        if funds.left() == Micros::ZERO || interval.share_of_rest >= 1.0 {
            return self;
        }
        let [budget, before, spent, left] =
            [funds.budget(), funds.spent().minus(spent), spent, funds.left()]
                .map(|amount| amount.get() as f64);
        let fair = (left + spent) * interval.share_of_rest;
        let step = STEP * (1.0 + HASTE / (1.0 + f64::from(age) / HASTE_INTERVALS));
        let step = (step * interval.size).min(LONGEST_STEP);
        let shortfall = (1.0 - spent / fair).max(-MOST_OVER / interval.size.min(1.0));
        // ψ falls even for a bidder that spends exactly its share. Giving that part back leaves
        // the steps only the errors to correct, so they can be small and the weights steady.
        let on_pace = psi(before / budget) / psi((before + fair) / budget);
        let weight = self.get() * on_pace * (step * shortfall).exp();
        // No bidder may look better than one that has spent nothing. Clamping what is stored, and
        // not only the score, is what keeps the paper's hard instances at 1 − 1/e.
        let weight = weight.min(psi(0.0) / funds.psi()).max(LEAST);
        Self((weight * MILLION) as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Halfway through a budget of 2,000,000, in an interval whose fair share is 10,000.
    fn after_spending(weight: Weight, spent: i64) -> f64 {
        let [budget, used, left] =
            [2_000_000, 1_000_000 + spent, 1_000_000 - spent].map(Micros::clamped);
        let (interval, funds) =
            (PacingInterval { share_of_rest: 0.01, size: 1.0 }, Funds::new(budget, used, left));
        weight.after(interval, Micros::clamped(spent), &funds, 100).get() * funds.psi()
    }

    #[test]
    fn a_bidder_rises_under_its_share_falls_over_it_and_stays_on_it() {
        let [under, on, over] = [0, 10_000, 30_000].map(|it| after_spending(Weight::default(), it));
        assert!(under > on && on > over);
        assert!((on - psi(0.5)).abs() < 1e-5);
    }

    #[test]
    fn no_weight_lifts_a_bidder_above_an_unspent_one() {
        assert!(after_spending(Weight::from_ppm(u32::MAX), 0) <= psi(0.0));
    }
}
