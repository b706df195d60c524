//! Ways to wait less for memory.
//!
//! A batch touches thousands of places in memory that are in no cache, one after another. Reading
//! a few dozen of them first, in a loop with nothing else in it, lets those waits overlap.

/// As many as stay in the nearest cache until they are used.
pub const PREFETCH_BATCH: usize = 32;

/// Reads each item, for no other purpose.
pub fn prefetch<T>(items: impl Iterator<Item = T>) {
    items.for_each(|item| drop(std::hint::black_box(item)));
}

/// Lets a hash table keep half a hash beside each item, in place of its key. A table takes its
/// buckets from a hash's low bits, and its tags from the high ones.
pub fn widen_hash(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
