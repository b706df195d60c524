//! Work on the folder that must not hold up the Raft thread.

use std::thread::{self, JoinHandle};

use crate::disk::Fault;

/// One job at a time, on a thread of its own.
pub struct BackgroundTask<T> {
    name: &'static str,
    running: Option<std::io::Result<JoinHandle<Result<T, Fault>>>>,
}

impl<T> BackgroundTask<T> {
    pub fn new(name: &'static str) -> Self {
        Self { name, running: None }
    }

    /// Whether a job has begun whose result is yet to be taken.
    pub fn is_pending(&self) -> bool {
        self.running.is_some()
    }

    pub fn begin(&mut self, job: impl FnOnce() -> Result<T, Fault> + Send + 'static)
    where
        T: Send + 'static,
    {
        debug_assert!(!self.is_pending());
        let job = || {
            lower_priority();
            job()
        };
        self.running = Some(thread::Builder::new().name(self.name.into()).spawn(job));
    }

    /// Takes the job's result, if it has one by now.
    pub fn finished(&mut self) -> Result<Option<T>, Fault> {
        match &self.running {
            Some(Ok(thread)) if !thread.is_finished() => Ok(None),
            _ => self.wait(),
        }
    }

    pub fn wait(&mut self) -> Result<Option<T>, Fault> {
        let Some(thread) = self.running.take().transpose()? else { return Ok(None) };
        let panicked = |_| Err(Fault::Damaged(format!("the {} failed", self.name)));
        thread.join().unwrap_or_else(panicked).map(Some)
    }
}

/// Lets calls go first on a busy machine, and keeps about a tenth of a core. Only Linux has a
/// priority for each thread.
fn lower_priority() {
    #[cfg(target_os = "linux")]
    rustix::process::nice(10).ok();
}

/// Nothing may write to the folder after its replica has stopped.
impl<T> Drop for BackgroundTask<T> {
    fn drop(&mut self) {
        self.wait().ok();
    }
}
