//! Otmar Ertl's improved estimator, which needs no bias tables and holds over the whole range.
//!
//! The order of the floating-point operations decides the last digit, and gives Redis's counts.

use std::f64::consts::LN_2;

use super::{RANK_BITS, REGISTER_COUNT};

pub fn cardinality(registers: &[u8; REGISTER_COUNT]) -> u64 {
    const M: f64 = REGISTER_COUNT as f64;
    const MAX_RANK: usize = RANK_BITS as usize + 1;

    let histogram = histogram(registers);
    let mut sum = M * tau((M - histogram[MAX_RANK]) / M);
    for count in histogram[1..MAX_RANK].iter().rev() {
        sum = (sum + count) * 0.5;
    }
    sum += M * sigma(histogram[0] / M);
    (0.5 / LN_2 * M * M / sum).round() as u64
}

/// How many registers hold each rank.
fn histogram(registers: &[u8]) -> [f64; 64] {
    // Neighbours are often equal, and would otherwise wait for each other's increments.
    let mut lanes = [[0_u32; 64]; 4];
    for ranks in registers.as_chunks::<4>().0 {
        lanes.iter_mut().zip(ranks).for_each(|(lane, rank)| lane[usize::from(rank % 64)] += 1);
    }
    std::array::from_fn(|rank| lanes.iter().map(|lane| f64::from(lane[rank])).sum())
}

/// The correction for empty registers: x + the sum over k >= 1 of x^(2^k) * 2^(k-1).
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (x, 0.5);
    converge(x, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// The correction for full registers: (1 - x - the sum over k >= 1 of (1 - x^(2^-k))^2 * 2^-k) / 3.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (x, 1.0);
    let series = converge(1.0 - x, || {
        (root, weight) = (root.sqrt(), weight * 0.5);
        -(1.0 - root).powi(2) * weight
    });
    series / 3.0
}

/// Adds terms until one no longer changes the sum.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
