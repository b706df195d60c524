//! Sections 4 and 5: the factor-revealing LP, solved numerically.

use std::time::Duration;

use allot_offline::lp::{Column, Solved, maximize};

const N: f64 = 100.0;

/// The LP L, with its objective's value. Types and constraints count from 1 to k − 1.
fn solve(k: usize) -> (f64, Solved) {
    let share = |count: usize| count as f64 / k as f64;
    let column = |j| Column {
        gain: share(k - j),
        cells: (j..k).map(|i| (i - 1, 1.0 + share(i - j))).collect(),
    };
    let columns: Vec<_> = (1..k).map(column).collect();
    let limits: Vec<_> = (1..k).map(|i| share(i) * N).collect();
    let solved = maximize(&columns, &limits, Duration::MAX).unwrap();
    (columns.iter().zip(&solved.primal).map(|(column, x)| column.gain * x).sum(), solved)
}

#[test]
fn its_value_is_n_times_one_minus_one_over_k_to_the_k() {
    for k in [2, 5, 20, 100] {
        let expected = N * (1.0 - 1.0 / k as f64).powi(k as i32);
        assert!((solve(k).0 - expected).abs() < 1e-4, "k = {k}");
    }
}

/// Theorem 8 prints the exponent as k − i + 1. The sum that defines ψ_k has k − i.
#[test]
fn its_dual_sums_to_the_trade_off_function() {
    for k in [5, 20, 100] {
        let dual = solve(k).1.dual;
        for i in 1..k {
            let sum: f64 = dual[i - 1..].iter().sum();
            let exact = 1.0 - (1.0 - 1.0 / k as f64).powi((k - i) as i32);
            assert!((sum - exact).abs() < 1e-5, "k = {k}, i = {i}");
            let served = allot_auction::psi(i as f64 / k as f64);
            assert!((sum - served).abs() < 0.25 / k as f64, "k = {k}, i = {i}");
        }
    }
}
