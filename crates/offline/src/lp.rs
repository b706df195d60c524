//! Linear programs of the form: maximize c·x with Ax ≤ b and x ≥ 0. Clarabel solves them.

use std::time::Duration;

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, NonnegativeConeT, SolverStatus};

/// A variable.
pub struct Column {
    /// Its part of c.
    pub gain: f64,
    /// Its part of A, by rising row.
    pub cells: Vec<(usize, f64)>,
}

/// Values for each column, and for each row the dual price.
pub struct Solved {
    pub primal: Vec<f64>,
    pub dual: Vec<f64>,
}

/// `limits` is b. `None` if the solver fails or runs out of time.
pub fn maximize(columns: &[Column], limits: &[f64], patience: Duration) -> Option<Solved> {
    let (rows, width) = (limits.len(), columns.len());
    let (mut starts, mut places, mut values) = (vec![0], Vec::new(), Vec::new());
    for (at, column) in columns.iter().enumerate() {
        // The solver's variables are free, so x ≥ 0 takes a row for each.
        for (row, value) in column.cells.iter().copied().chain([(rows + at, -1.0)]) {
            places.push(row);
            values.push(value);
        }
        starts.push(values.len());
    }
    let matrix = CscMatrix::new(rows + width, width, starts, places, values);
    let limits = [limits, &vec![0.0; width]].concat();
    let costs: Vec<_> = columns.iter().map(|column| -column.gain).collect();
    let settings = DefaultSettings {
        verbose: false,
        time_limit: patience.as_secs_f64(),
        ..Default::default()
    };
    let (linear, cones) = (CscMatrix::zeros((width, width)), [NonnegativeConeT(rows + width)]);
    let mut solver =
        DefaultSolver::new(&linear, &costs, &matrix, &limits, &cones, settings).ok()?;
    solver.solve();
    let solution = solver.solution;
    matches!(solution.status, SolverStatus::Solved | SolverStatus::AlmostSolved)
        .then(|| Solved { primal: solution.x, dual: solution.z[..rows].into() })
}
