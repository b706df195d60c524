//! What a replica needs of its storage.

use std::time::Duration;

use raft::eraftpb::{Entry, HardState};
use rustix::io::Errno;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::pb::{CheckpointMeta, Record};

/// A key with its new value, or with none if the record is gone.
pub type Change = (Vec<u8>, Option<Vec<u8>>);

/// A whole checkpoint, with its records in key order.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub meta: CheckpointMeta,
    pub records: Vec<Record>,
}

/// The log as a restart finds it.
#[derive(Clone, Debug, Default)]
pub struct StoredLog {
    pub hard_state: HardState,
    pub entries: Vec<Entry>,
}

/// Why a replica must stop.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("it cannot be read or written: {0}")]
    Io(String),
    /// The process lacks files or memory, which says nothing of the folder.
    #[error("it cannot be read or written: {0}")]
    Exhausted(String),
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error("another process is using it")]
    InUse,
    #[error("it belongs to {0}")]
    Foreign(String),
    #[error("it has format {found}, and this version of Allot reads up to {known}")]
    Newer { found: u32, known: u32 },
    #[error("its data is of version {found}, and this program is of version {known}")]
    Upgraded { found: u32, known: u32 },
    #[error("it holds other files, such as {0:?}")]
    NotEmpty(String),
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        match Errno::from_io_error(&error) {
            Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => Self::Exhausted(error.to_string()),
            _ => Self::Io(error.to_string()),
        }
    }
}

/// Storage for a log and a checkpoint. The second implementation is the fault simulator's.
pub trait Disk {
    /// Writes entries over any at or after their first index. With `sync`, they and everything
    /// before them are on stable storage when this returns.
    fn append(
        &mut self,
        entries: &[Entry],
        hard_state: &HardState,
        sync: bool,
    ) -> Result<(), Fault>;

    /// Drops the entries before `index`.
    fn cut_log(&mut self, index: u64) -> Result<(), Fault>;

    /// Drops every entry and keeps the hard state. Synced.
    fn clear_log(&mut self, hard_state: &HardState) -> Result<(), Fault>;

    /// Starts to move the checkpoint to `mark`, in one atomic step. Of two changes to a key, the
    /// later counts. The disk sets the checksum.
    fn begin_checkpoint(&mut self, meta: CheckpointMeta, changes: Vec<Change>);

    /// The mark of the checkpoint that was begun, once it is on stable storage.
    fn finished_checkpoint(&mut self) -> Result<Option<CheckpointMeta>, Fault>;

    /// Replaces the checkpoint, and any that was begun. Synced.
    fn install(&mut self, snapshot: &Snapshot) -> Result<(), Fault>;

    /// How long the last synced write of the log took.
    fn last_sync(&self) -> Duration;

    /// Why the checkpoint cannot be read, once that has been found.
    fn damage(&self) -> Option<&str>;
}

/// One record's share of a checksum. Shares are summed, so a checkpoint can update the sum.
pub(crate) fn hash(key: &[u8], value: &[u8]) -> u64 {
    xxh3_64_with_seed(value, xxh3_64(key))
}

pub fn checksum_of(records: &[Record]) -> u64 {
    records.iter().fold(0, |sum, record| sum.wrapping_add(hash(&record.key, &record.value)))
}
