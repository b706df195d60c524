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
const FIRST_MARGIN: f64 = 0.03;
const LATER_MARGIN: f64 = 0.005;
/// The gaps between the bounds at which to stop, and at which to speak of an optimum.
const AIM: f64 = 1e-7;
const TOLERANCE: f64 = 1e-5;
const PATIENCE: Duration = Duration::from_secs(120);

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
    count: f64,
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

    pub fn demand(&mut self, count: f64, edges: impl Iterator<Item = Edge>) {
        let first = self.edges.len();
        self.edges.extend(edges);
        self.demands.push(Demand { count, edges: first..self.edges.len() });
    }

    pub fn solve(&self) -> Solution {
        self.solve_within(PATIENCE)
    }

    fn solve_within(&self, patience: Duration) -> Solution {
        let deadline = Instant::now() + patience;
        let (mut discounts, shares) = self.estimate();
        let (mut shares, mut value) = self.within_limits(shares);
        let plain = [0.0, 1.0].map(|discount| self.bound(&vec![discount; self.budgets.len()]));
        let mut upper_bound = plain.into_iter().fold(self.bound(&discounts), f64::min);

        let (mut chosen, mut margin) = (vec![false; self.edges.len()], FIRST_MARGIN);
        while value < upper_bound * (1.0 - AIM) && self.choose(&discounts, margin, &mut chosen) {
            let left = deadline.saturating_duration_since(Instant::now());
            let Some(solved) = self.solve_restricted(&chosen, left) else { break };
            let (feasible, earned) = self.within_limits(solved.1);
            if earned > value {
                (shares, value) = (feasible, earned);
            }
            (discounts, margin) = (solved.0, LATER_MARGIN);
            upper_bound = upper_bound.min(self.bound(&discounts));
        }
        Solution {
            shares,
            value,
            upper_bound,
            is_optimal: value >= upper_bound * (1.0 - TOLERANCE),
        }
    }

    /// For each demand, what one of its queries earns.
    pub fn value_per_query(&self, shares: &[f64]) -> Vec<f64> {
        let earned = |edge: usize| shares[edge] * self.edges[edge].value;
        self.demands.iter().map(|it| it.edges.clone().map(earned).sum::<f64>() / it.count).collect()
    }

    fn discounted(&self, edge: usize, discounts: &[f64]) -> f64 {
        self.edges[edge].value * discounts[self.edges[edge].budget]
    }

    /// Leaves in `winners` the demand's best discounted values with their edges, one for each slot.
    fn rank(&self, demand: &Demand, discounts: &[f64], winners: &mut Vec<(f64, usize)>) {
        winners.clear();
        for edge in demand.edges.clone() {
            let score = self.discounted(edge, discounts);
            if winners.get(self.slots - 1).is_none_or(|last| score > last.0) {
                winners.insert(winners.partition_point(|other| other.0 >= score), (score, edge));
                winners.truncate(self.slots);
            }
        }
    }

    /// The dual's value, which by weak duality no allocation passes.
    fn bound(&self, discounts: &[f64]) -> f64 {
        let mut winners = Vec::new();
        let queries = self.demands.iter().map(|demand| {
            self.rank(demand, discounts, &mut winners);
            winners.iter().map(|(score, _)| score).sum::<f64>()
        });
        let budgets = self.budgets.iter().zip(discounts).map(|(budget, it)| budget * (1.0 - it));
        queries.chain(budgets).sum()
    }

    /// Adds the edges that come within `margin` of winning, and says whether any was new.
    fn choose(&self, discounts: &[f64], margin: f64, chosen: &mut [bool]) -> bool {
        let (mut winners, mut grew) = (Vec::new(), false);
        for demand in &self.demands {
            self.rank(demand, discounts, &mut winners);
            let least = winners.last().map_or(0.0, |(score, _)| score * (1.0 - margin));
            for edge in demand.edges.clone().filter(|it| self.discounted(*it, discounts) >= least) {
                grew |= !std::mem::replace(&mut chosen[edge], true);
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
        let mut spent = vec![0.0; self.budgets.len()];
        self.edges.iter().zip(&shares).for_each(|(it, share)| spent[it.budget] += it.value * share);
        let mut value = 0.0;
        for (edge, share) in self.edges.iter().zip(&mut shares) {
            *share /= (spent[edge.budget] / self.budgets[edge.budget]).max(1.0);
            value += edge.value * *share;
        }
        (shares, value)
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
            problem.demand(count, budgets.into_iter().map(edge));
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
        let problem = random_problem(1, 1);
        let (rough, optimum) = (problem.solve_within(Duration::ZERO), problem.solve().value);
        assert!(!rough.is_optimal);
        assert!((optimum..optimum * 1.02).contains(&rough.upper_bound));
        assert!((optimum * 0.95..optimum).contains(&rough.value));
    }
}
