//! The LP on some of the bids, handed to the solver.

use std::time::Duration;

use super::Problem;
use crate::lp::{Column, maximize};

/// The solver checks the time only between factorizations. Past these sizes, one of them could
/// take minutes and gigabytes.
const MOST_COLUMNS: usize = 600_000;
const MOST_ENTANGLED: usize = 6000;

impl Problem {
    /// A discount for each budget and a share for each edge. `None` if the LP is too large.
    pub(super) fn solve_restricted(
        &self,
        chosen: &[bool],
        patience: Duration,
    ) -> Option<(Vec<f64>, Vec<f64>)> {
        let (budgets, demands) = (self.budgets.len(), self.demands.len());
        let count = chosen.iter().filter(|it| **it).count();
        // A forest factors with no fill. Each edge beyond one closes a cycle.
        let served = self.demands.iter().filter(|it| !it.edges.is_empty()).count();
        let cycles = count.saturating_sub(served + budgets);
        if count > MOST_COLUMNS || cycles.min(budgets).min(served) > MOST_ENTANGLED {
            return None;
        }

        // Rows and columns are scaled to about 1, since amounts span many orders of magnitude.
        let most =
            |edge: usize| (self.budgets[self.edges[edge].budget] / self.edges[edge].value).min(1.0);
        let edges = || (0..self.edges.len()).filter(|edge| chosen[*edge]);
        let unit = edges().map(|it| self.edges[it].value * most(it)).sum::<f64>() / count as f64;
        let mut limits = [vec![1.0; budgets], vec![self.slots as f64; demands]].concat();
        let mut columns = Vec::with_capacity(count);
        for (row, demand) in (budgets..).zip(&self.demands) {
            for edge in demand.edges.clone().filter(|edge| chosen[*edge]) {
                let (budget, paid) = (self.edges[edge].budget, self.edges[edge].value * most(edge));
                let mut cells = vec![(budget, paid / self.budgets[budget]), (row, most(edge))];
                // A bidder gets only one of a query's slots.
                if self.slots > 1 && most(edge) == 1.0 {
                    cells.push((limits.len(), 1.0));
                    limits.push(1.0);
                }
                columns.push(Column { gain: paid / unit, cells });
            }
        }

        let solved = maximize(&columns, &limits, patience)?;
        let mut shares = vec![0.0; self.edges.len()];
        edges().zip(solved.primal).for_each(|(edge, part)| shares[edge] = part * most(edge));
        let discount =
            |(price, budget): (&f64, &f64)| 1.0 - (price * unit / budget.max(1.0)).clamp(0.0, 1.0);
        Some((solved.dual.iter().zip(&self.budgets).map(discount).collect(), shares))
    }
}
