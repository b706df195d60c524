//! The random order of section 8's representatives.
//!
//! Each draws a position between 0 and 1 from a hash. That orders them as a random permutation
//! would, and no shard has to know the others' bidders.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::BidderId;

/// The best position among a bidder's representatives, once the best `drained` are out of money.
pub(crate) fn best_position(id: &BidderId, seed: u64, representatives: u32, drained: u32) -> f64 {
    let bidder = xxh3_64_with_seed(id.as_str().as_bytes(), seed);
    let draw = |number: u32| xxh3_64_with_seed(&number.to_le_bytes(), bidder) >> u32::BITS;
    let mut positions: Vec<_> = (0..representatives).map(draw).collect();
    *positions.select_nth_unstable(drained as usize).1 as f64 / (1_u64 << u32::BITS) as f64
}
