//! Writes checkpoints off the Raft thread.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::{self, JoinHandle};

use super::state::State;
use crate::disk::{Change, Fault, Snapshot};
use crate::pb::Mark;

pub struct Checkpoints {
    state: Arc<Mutex<State>>,
    writing: Option<JoinHandle<Result<Mark, Fault>>>,
    failure: Option<Fault>,
}

/// Reads the latest checkpoint from any thread, for as long as the replica runs.
#[derive(Clone)]
pub struct Exporter(Weak<Mutex<State>>);

impl Exporter {
    /// Blocks, and holds up the next checkpoint while it reads.
    pub fn export(&self) -> Result<Snapshot, Fault> {
        lock(&*self.0.upgrade().ok_or(Fault::Io("the replica has stopped".into()))?).export()
    }
}

impl Checkpoints {
    pub fn new(state: State) -> Self {
        Self { state: Arc::new(Mutex::new(state)), writing: None, failure: None }
    }

    pub fn exporter(&self) -> Exporter {
        Exporter(Arc::downgrade(&self.state))
    }

    pub fn begin(&mut self, mark: Mark, changes: Vec<Change>) {
        let state = Arc::clone(&self.state);
        let thread = thread::Builder::new().name("checkpoint".into());
        match thread.spawn(move || lock(&state).save(mark, changes)) {
            Ok(writing) => self.writing = Some(writing),
            Err(error) => self.failure = Some(error.into()),
        }
    }

    pub fn finished(&mut self) -> Result<Option<Mark>, Fault> {
        if self.writing.as_ref().is_some_and(|writing| !writing.is_finished()) {
            return Ok(None);
        }
        self.wait()
    }

    fn wait(&mut self) -> Result<Option<Mark>, Fault> {
        self.failure.take().map_or(Ok(()), Err)?;
        let panicked = |_| Err(Fault::Damaged("sled failed while writing a checkpoint".into()));
        self.writing.take().map(|writing| writing.join().unwrap_or_else(panicked)).transpose()
    }

    pub fn install(&mut self, snapshot: &Snapshot) -> Result<(), Fault> {
        self.wait()?;
        lock(&self.state).install(snapshot)
    }
}

/// Nothing may write to the folder after its replica has stopped.
impl Drop for Checkpoints {
    fn drop(&mut self) {
        self.wait().ok();
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    // After a panic the checksum decides whether the state can be used.
    state.lock().unwrap_or_else(PoisonError::into_inner)
}
