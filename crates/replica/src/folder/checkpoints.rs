//! Writes checkpoints off the Raft thread.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};

use super::background::BackgroundTask;
use super::state::State;
use crate::disk::{Change, Fault, Snapshot};
use crate::pb::CheckpointMeta;

pub struct Checkpoints {
    state: Arc<Mutex<State>>,
    writing: BackgroundTask<CheckpointMeta>,
    damage: Arc<OnceLock<String>>,
}

/// Reads the latest checkpoint from any thread, for as long as the replica runs.
#[derive(Clone)]
pub struct Exporter {
    state: Weak<Mutex<State>>,
    damage: Arc<OnceLock<String>>,
}

impl Exporter {
    /// Blocks, and holds up the next checkpoint while it reads.
    pub fn export(&self) -> Result<Snapshot, Fault> {
        let state = self.state.upgrade().ok_or(Fault::Io("the replica has stopped".into()))?;
        let exported = lock(&state).export();
        exported.inspect_err(|fault| {
            if !matches!(fault, Fault::Exhausted(_)) {
                self.damage.get_or_init(|| fault.to_string());
            }
        })
    }
}

impl Checkpoints {
    pub fn new(state: State) -> Self {
        let state = Arc::new(Mutex::new(state));
        Self { state, writing: BackgroundTask::new("checkpoint"), damage: Arc::default() }
    }

    pub fn exporter(&self) -> Exporter {
        Exporter { state: Arc::downgrade(&self.state), damage: Arc::clone(&self.damage) }
    }

    /// What an export has found wrong with the checkpoint, if anything.
    pub fn damage(&self) -> Option<&str> {
        self.damage.get().map(String::as_str)
    }

    pub fn begin(&mut self, meta: CheckpointMeta, changes: Vec<Change>) {
        let state = Arc::clone(&self.state);
        self.writing.begin(move || lock(&state).save(meta, changes));
    }

    pub fn finished(&mut self) -> Result<Option<CheckpointMeta>, Fault> {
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
