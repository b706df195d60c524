//! Bounds the bytes of the messages that wait for a replica, which a queue's length does not.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const BYTES: usize = 64 << 20;

/// Clones share it.
#[derive(Clone, Debug)]
pub struct ByteBudget(Arc<Semaphore>);

/// Bytes that return to their budget when this is dropped.
#[derive(Debug)]
pub struct Reservation {
    _permit: OwnedSemaphorePermit,
}

impl Default for ByteBudget {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(BYTES)))
    }
}

impl ByteBudget {
    /// Waits for room. A message that is larger than the whole budget waits for all of it.
    pub async fn reserve(&self, bytes: usize) -> Reservation {
        let permit = Arc::clone(&self.0).acquire_many_owned(bytes.min(BYTES) as u32).await;
        Reservation { _permit: permit.expect("the semaphore is never closed") }
    }
}
