//! Writes checkpoints off the Raft thread.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::chore::Chore;
use super::state::State;
use crate::disk::{Change, Fault, Snapshot};
use crate::pb::Mark;

pub struct Checkpoints {
    state: Arc<Mutex<State>>,
    writing: Chore<Mark>,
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
        Self { state: Arc::new(Mutex::new(state)), writing: Chore::new("checkpoint") }
    }

    pub fn exporter(&self) -> Exporter {
        Exporter(Arc::downgrade(&self.state))
    }

    pub fn begin(&mut self, mark: Mark, changes: Vec<Change>) {
        let state = Arc::clone(&self.state);
        self.writing.begin(move || lock(&state).save(mark, changes));
    }

    pub fn finished(&mut self) -> Result<Option<Mark>, Fault> {
        self.writing.finished()
    }

    pub fn install(&mut self, snapshot: &Snapshot) -> Result<(), Fault> {
        self.writing.wait()?;
        lock(&self.state).install(snapshot)
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    // After a panic the checksum decides whether the state can be used.
    state.lock().unwrap_or_else(PoisonError::into_inner)
}
