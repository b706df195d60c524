//! The wall clock of a server, which tests and `allot dev` can drive by hand.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use allot_protocol::limits::LATEST_TIME;

/// Seconds since 1970 UTC. Clones of a manual clock move together.
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<Arc<AtomicI64>>);

impl Clock {
    /// Says what to do, if the time in a shard's log is well ahead of the present.
    pub fn warn_if_ahead(time: i64, now: i64) -> Option<String> {
        let date = jiff::Timestamp::from_second(time).ok().filter(|_| time > now + 300)?;
        Some(format!(
            "the shard's time is ahead, at {date}, and no budget resets until then; set the clocks \
             right and run `allot clock repair`"
        ))
    }

    pub fn system() -> Self {
        Self(None)
    }

    /// A clock that stands still until it is set.
    pub fn manual(time: i64) -> Self {
        Self(Some(Arc::new(time.into())))
    }

    pub fn is_manual(&self) -> bool {
        self.0.is_some()
    }

    pub fn now(&self) -> i64 {
        match &self.0 {
            Some(time) => time.load(Ordering::Relaxed),
            None => jiff::Timestamp::now().as_second(),
        }
        .clamp(0, LATEST_TIME)
    }

    /// Moves a manual clock. The system's is left alone.
    pub fn set(&self, time: i64) {
        if let Some(manual) = &self.0 {
            manual.store(time, Ordering::Relaxed);
        }
    }
}
