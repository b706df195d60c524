//! Tells at which entry a command was applied, before any later reply is handed out.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

const NOT_YET: u64 = u64::MAX;

/// Goes with a command. If it is dropped unconfirmed, the command counts as applied long ago: any
/// later reply includes it, or it will never be applied.
pub struct Confirmation(Arc<AtomicU64>);

/// The other end of a [`Confirmation`].
pub struct Applied(Arc<AtomicU64>);

impl Confirmation {
    pub fn new() -> (Self, Applied) {
        let index = Arc::new(AtomicU64::new(NOT_YET));
        (Self(Arc::clone(&index)), Applied(index))
    }

    pub fn confirm(self, index: u64) {
        self.0.store(index, Release);
    }
}

impl Drop for Confirmation {
    fn drop(&mut self) {
        self.0.compare_exchange(NOT_YET, 0, AcqRel, Acquire).ok();
    }
}

impl Applied {
    pub fn is_known(&self) -> bool {
        self.0.load(Acquire) != NOT_YET
    }

    /// Whether it was applied after this entry, or is yet to be.
    pub fn is_after(&self, index: u64) -> bool {
        self.0.load(Acquire) > index
    }
}
