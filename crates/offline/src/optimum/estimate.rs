//! Discounts and shares that are nearly optimal, in time that is linear in the bids.
//!
//! This is Sinkhorn's scaling. Each query is shared out by a softmax of its discounted bids, each
//! discount is moved by how far its budget is missed, and the softmax is sharpened round by round.

use super::Problem;

const ROUNDS: usize = 1000;
/// A larger problem gets fewer rounds, and so a looser bound.
const MOST_VISITS: usize = 2_000_000_000;
const LEAST_ROUNDS: usize = 50;
/// The softmax's temperature, in logarithms of a bid. It falls geometrically.
const HOT: f64 = 0.1;
const COLD: f64 = 0.0002;
/// Steps shrink with the temperature, and without this they would not arrive in time.
const MOMENTUM: f64 = 0.9;
/// Limits the step of a budget that wins next to nothing.
const LONGEST_RISE: f64 = 3.0;
/// This many temperatures from the last winner, a share is as good as none, or as all.
const FAR: f64 = 25.0;

impl Problem {
    /// A discount for each budget, and a share for each edge.
    pub(super) fn estimate(&self) -> (Vec<f64>, Vec<f64>) {
        let rounds = (MOST_VISITS / self.edges.len().max(1)).clamp(LEAST_ROUNDS, ROUNDS);
        let values: Vec<_> = self.edges.iter().map(|edge| edge.value.ln()).collect();
        // The logarithm of each discount, and its last step.
        let mut state = vec![(0.0_f64, 0.0); self.budgets.len()];
        let (mut shares, mut winners) = (vec![0.0; self.edges.len()], Vec::new());
        for round in 1..=rounds {
            let temperature = HOT * (COLD / HOT).powf(round as f64 / rounds as f64);
            for ((share, value), edge) in shares.iter_mut().zip(&values).zip(&self.edges) {
                *share = (value + state[edge.budget].0) / temperature;
            }
            for demand in &self.demands {
                soften(&mut shares[demand.edges.clone()], self.slots, &mut winners);
            }
            let amounts = self.spend(&shares).into_iter().zip(&self.budgets);
            for ((discount, step), (spent, budget)) in state.iter_mut().zip(amounts) {
                let pull = temperature * (budget / spent).ln().min(LONGEST_RISE);
                *step = (pull + MOMENTUM * *step).min(-*discount);
                *discount += *step;
            }
        }
        (state.into_iter().map(|(discount, _)| discount.exp()).collect(), shares)
    }
}

/// Turns scores into shares that fill the slots: proportional to e^score, but none above 1.
fn soften(scores: &mut [f64], slots: usize, winners: &mut Vec<f64>) {
    super::best(scores.iter().copied(), slots, winners);
    let Some(&last) = winners.last() else { return };
    let weight = |score: f64| if score - last < -FAR { 0.0 } else { (score - last).min(FAR).exp() };
    scores.iter_mut().for_each(|score| *score = weight(*score));
    // The scale is right for the number of winners that reach 1, and too small for any other.
    let (mut rest, mut scale) = (scores.iter().sum::<f64>(), 0.0_f64);
    for (open, winner) in (1..=winners.len()).rev().zip(winners.iter()) {
        scale = scale.max(open as f64 / rest);
        rest -= weight(*winner);
    }
    scores.iter_mut().for_each(|weight| *weight = (*weight * scale).min(1.0));
}
