//! Keeps a warning that every call could cause from filling the log.

use std::sync::Mutex;
use std::time::{Duration, Instant};

const PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// True at most once in ten seconds.
    pub fn allows(&self) -> bool {
        self.0.lock().is_ok_and(|mut last| {
            last.take_if(|last| last.elapsed() >= PAUSE);
            last.is_none() && last.replace(Instant::now()).is_none()
        })
    }
}
