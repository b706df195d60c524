//! The allocation LP: give out shares of each kind of query, within slots and budgets.
//!
//! Its dual puts a discount between 0 and 1 on each budget, and gives each query to the highest
//! discounted bids. Any discounts at all give a proven upper bound, and any allocation a lower one,
//! so nothing here rests on the solver's word: an optimum is where the two meet.
//!
//! The whole LP is slow to factor, but few bids are near their query's best. So `estimate` finds
//! rough discounts, `restricted` solves the LP on the bids that look close, and bids that prove to
//! be missing are added until the bounds meet.

mod estimate;
mod restricted;

use std::ops::Range;
use std::time::{Duration, Instant};

/// How near its query's winners a bid must come to be let in: at first, and after a solve.
const FIRST_MARGIN: f64 = 0.02;
const LATER_MARGIN: f64 = 0.005;
/// The gaps between the bounds at which to stop, and at which to speak of an optimum.
const AIM: f64 = 1e-7;
const TOLERANCE: f64 = 1e-5;
/// After this many solves, the tolerance is enough.
const ROUNDS_TO_AIM: u32 = 8;
const PATIENCE: Duration = Duration::from_secs(60);

/// One bid on one kind of query.
#[derive(Clone, Copy, Debug)]
pub struct Edge {
    pub budget: usize,
    /// What it pays for all the queries of that kind, in micros. Above zero.
    pub value: f64,
}

/// One kind of query.
#[derive(Debug)]
pub struct Demand {
    pub edges: Range<usize>,
}

#[derive(Debug)]
pub struct Problem {
    slots: usize,
    /// In micros. Above zero wherever there is an edge.
    pub budgets: Vec<f64>,
    pub demands: Vec<Demand>,
    pub edges: Vec<Edge>,
}

#[derive(Debug)]
pub struct Solution {
    /// For each edge, how much of its kind of query it gets. Within every limit.
    pub shares: Vec<f64>,
    pub value: f64,
    pub upper_bound: f64,
    pub is_optimal: bool,
}

impl Problem {
    pub fn new(slots: usize) -> Self {
        Self { slots, budgets: Vec::new(), demands: Vec::new(), edges: Vec::new() }
    }

    pub fn demand(&mut self, edges: impl Iterator<Item = Edge>) {
        let first = self.edges.len();
        self.edges.extend(edges);
        self.demands.push(Demand { edges: first..self.edges.len() });
    }

    pub fn solve(&self) -> Solution {
        self.solve_within(PATIENCE)
    }

    fn solve_within(&self, patience: Duration) -> Solution {
        let deadline = Instant::now() + patience;
        let (mut discounts, shares) = self.estimate();
        let (mut shares, mut value) = self.within_limits(shares);
        let mut tightest = self.bound(&discounts);
        // All budgets spent, or every query sold at its best bid. Either is exact where it holds.
        let [all_spent, all_sold] = [0.0, 1.0].map(|it| self.bound(&vec![it; self.budgets.len()]));
        let plain = all_spent.min(all_sold);

        let mut chosen = vec![false; self.edges.len()];
        self.choose(&discounts, FIRST_MARGIN, &mut chosen);
        for round in 0.. {
            let gap = if round < ROUNDS_TO_AIM { AIM } else { TOLERANCE };
            let left = deadline.saturating_duration_since(Instant::now());
            if value >= tightest.min(plain) * (1.0 - gap) {
                break;
            }
            let Some((duals, primal)) = self.solve_restricted(&chosen, left) else { break };
            let ((feasible, earned), bound) = (self.within_limits(primal), self.bound(&duals));
            if earned > value {
                (shares, value) = (feasible, earned);
            }
            if bound < tightest {
                (discounts, tightest) = (duals.clone(), bound);
            }
            // With bids missing, some duals are far out, and would let in thousands that do not
            // matter. So look first near the best discounts known.
            let mut look = |reach: f64| {
                let between = discounts.iter().zip(&duals).map(|(a, b)| a + (b - a) * reach);
                self.choose(&between.collect::<Vec<_>>(), LATER_MARGIN, &mut chosen)
            };
            if !(look(0.2) || look(1.0)) {
                break;
            }
        }
        let upper_bound = tightest.min(plain);
        Solution {
            shares,
            value,
            upper_bound,
            is_optimal: value >= upper_bound * (1.0 - TOLERANCE),
        }
    }

    fn discounted(&self, demand: &Demand, discounts: &[f64]) -> impl Iterator<Item = f64> {
        self.edges[demand.edges.clone()].iter().map(|edge| edge.value * discounts[edge.budget])
    }

    /// What shares take from each budget.
    fn spend(&self, shares: &[f64]) -> Vec<f64> {
        let mut spent = vec![0.0; self.budgets.len()];
        self.edges.iter().zip(shares).for_each(|(it, share)| spent[it.budget] += it.value * share);
        spent
    }

    /// The dual's value, which by weak duality no allocation passes.
    fn bound(&self, discounts: &[f64]) -> f64 {
        let mut winners = Vec::new();
        let queries = self.demands.iter().map(|demand| {
            best(self.discounted(demand, discounts), self.slots, &mut winners);
            winners.iter().sum::<f64>()
        });
        let budgets = self.budgets.iter().zip(discounts).map(|(budget, it)| budget * (1.0 - it));
        queries.chain(budgets).sum()
    }

    /// Adds the edges that come within `margin` of winning, and says whether any was new.
    fn choose(&self, discounts: &[f64], margin: f64, chosen: &mut [bool]) -> bool {
        let (mut winners, mut grew) = (Vec::new(), false);
        for demand in &self.demands {
            best(self.discounted(demand, discounts), self.slots, &mut winners);
            let least = winners.last().map_or(0.0, |score| score * (1.0 - margin));
            for (edge, score) in demand.edges.clone().zip(self.discounted(demand, discounts)) {
                grew |= score >= least && !std::mem::replace(&mut chosen[edge], true);
            }
        }
        grew
    }

    /// Scales shares down until no limit is broken, and gives them with what they earn.
    fn within_limits(&self, mut shares: Vec<f64>) -> (Vec<f64>, f64) {
        for demand in &self.demands {
            let shares = &mut shares[demand.edges.clone()];
            shares.iter_mut().for_each(|share| *share = share.clamp(0.0, 1.0));
            let excess = (shares.iter().sum::<f64>() / self.slots as f64).max(1.0);
            shares.iter_mut().for_each(|share| *share /= excess);
        }
        let spent = self.spend(&shares);
        let mut value = 0.0;
        for (edge, share) in self.edges.iter().zip(&mut shares) {
            *share /= (spent[edge.budget] / self.budgets[edge.budget]).max(1.0);
            value += edge.value * *share;
        }
        (shares, value)
    }
}

/// Leaves the highest `count` scores in `winners`, best first.
fn best(scores: impl Iterator<Item = f64>, count: usize, winners: &mut Vec<f64>) {
    winners.clear();
    if count == 1 {
        return winners.extend(scores.reduce(f64::max));
    }
    for score in scores {
        if winners.get(count - 1).is_none_or(|last| score > *last) {
            winners.insert(winners.partition_point(|other| *other >= score), score);
            winners.truncate(count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_problem(seed: u64, slots: usize) -> Problem {
        let (mut random, mut problem) = (fastrand::Rng::with_seed(seed), Problem::new(slots));
        let plenty = [5.0, 300.0, 3000.0][seed as usize % 3];
        problem.budgets = (0..20).map(|_| 1.0 + random.f64() * plenty).collect();
        for _ in 0..40 {
            let (count, budgets) = (f64::from(random.u8(1..50)), random.choose_multiple(0..20, 6));
            let edge = |budget| Edge { budget, value: count * f64::from(random.u8(1..9)) };
            problem.demand(budgets.into_iter().map(edge));
        }
        problem
    }

    #[test]
    fn solving_on_few_bids_gives_the_optimum_of_the_whole_lp() {
        for seed in 0..12 {
            let problem = random_problem(seed, 1 + seed as usize / 6);
            let all = problem.solve_restricted(&vec![true; problem.edges.len()], PATIENCE).unwrap();
            let (whole, found) = (problem.within_limits(all.1).1, problem.solve());
            assert!(found.is_optimal, "seed {seed}");
            assert!((found.upper_bound / whole - 1.0).abs() < TOLERANCE, "seed {seed}");
        }
    }

    #[test]
    fn without_the_solver_there_is_still_a_true_bound_and_a_near_allocation() {
        let mut unproven = 0;
        for seed in 0..6 {
            let problem = random_problem(seed, 1 + seed as usize / 3);
            let (rough, exact) = (problem.solve_within(Duration::ZERO), problem.solve());
            let (least, most) = (exact.value * (1.0 - 1e-12), exact.upper_bound * (1.0 + 1e-12));
            assert!((least..least * 1.01).contains(&rough.upper_bound), "seed {seed}");
            assert!((most * 0.98..most).contains(&rough.value), "seed {seed}");
            unproven += u32::from(!rough.is_optimal);
        }
        assert!(unproven > 0, "some of the problems need the solver");
    }
}
