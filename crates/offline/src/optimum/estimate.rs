//! Rough discounts by subgradient descent on the dual, in time that is linear in the bids.

use super::Problem;

const ROUNDS: u32 = 600;
/// The step in a discount's logarithm shrinks geometrically from one to the other.
const FIRST_STEP: f64 = 0.2;
const LAST_STEP: f64 = 0.001;
/// The most that one round's spend counts for, in budgets over.
const MOST_OVER: f64 = 4.0;

impl Problem {
    /// The last discounts, and the mean of the later rounds' allocations.
    pub(super) fn estimate(&self) -> (Vec<f64>, Vec<f64>) {
        let (mut discounts, mut shares) =
            (vec![1.0; self.budgets.len()], vec![0.0; self.edges.len()]);
        let mut winners = Vec::new();
        for round in 0..ROUNDS {
            let weight = if round < ROUNDS / 2 { 0.0 } else { 2.0 / f64::from(ROUNDS) };
            let mut spent = vec![0.0; self.budgets.len()];
            for demand in &self.demands {
                self.rank(demand, &discounts, &mut winners);
                for &(_, edge) in &winners {
                    spent[self.edges[edge].budget] += self.edges[edge].value;
                    shares[edge] += weight;
                }
            }
            let progress = f64::from(round) / f64::from(ROUNDS);
            let step = FIRST_STEP * (LAST_STEP / FIRST_STEP).powf(progress);
            for ((discount, spent), budget) in discounts.iter_mut().zip(spent).zip(&self.budgets) {
                let shortfall = (1.0 - spent / budget.max(1.0)).max(-MOST_OVER);
                *discount = (*discount * (step * shortfall).exp()).min(1.0);
            }
        }
        (discounts, shares)
    }
}
