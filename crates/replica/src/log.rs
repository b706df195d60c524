//! The part of the log that is kept, in memory, as raft-rs reads it.

use std::collections::VecDeque;

use raft::eraftpb::{Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, Storage, StorageError};

use crate::disk::{Disk, Fault, StoredLog};
use crate::members::metadata;
use crate::pb::CheckpointMeta;

/// What an entry costs beyond its data, so that a log of empty entries is cut too.
const ENTRY_OVERHEAD_BYTES: usize = 128;

pub fn weight(entry: &Entry) -> usize {
    entry.data.len() + ENTRY_OVERHEAD_BYTES
}

#[derive(Debug)]
pub struct Log {
    /// The last checkpoint on stable storage.
    pub meta: CheckpointMeta,
    pub hard_state: HardState,
    /// Never empty. The first is at or before the mark, and only its index and term are used.
    entries: VecDeque<Entry>,
}

impl Log {
    /// Joins a stored log to a checkpoint, whatever moment a crash left them in.
    pub fn recover(
        stored: StoredLog,
        meta: CheckpointMeta,
        disk: &mut impl Disk,
    ) -> Result<Self, Fault> {
        let StoredLog { mut hard_state, entries } = stored;
        if hard_state.term < meta.term {
            hard_state = HardState { term: meta.term, ..HardState::default() };
        }
        // Older folders may have a log that was cleared for a snapshot with a commit index beyond it.
        // Beside the checkpoint of the founding, that would mean a lost checkpoint.
        let committed = if entries.is_empty() && meta.index > 1 { 0 } else { hard_state.commit };
        hard_state.commit = committed.max(meta.index);
        let mut log =
            Self { meta: CheckpointMeta::default(), hard_state, entries: VecDeque::new() };
        log.restart_at(meta);

        let first = entries.first().map_or(log.meta.index + 1, |entry| entry.index);
        if first > log.meta.index + 1 {
            let checkpoint = log.meta.index;
            return Err(Fault::Damaged(format!(
                "the checkpoint is at entry {checkpoint}, but the log starts at {first}"
            )));
        } else if first == log.meta.index + 1 {
            log.entries.extend(entries);
        } else if entries.iter().any(|it| (it.index, it.term) == (log.meta.index, log.meta.term)) {
            log.entries = entries.into();
        } else {
            // A snapshot was installed, and the crash came before the old log was cleared.
            disk.clear_log(&log.hard_state)?;
        }
        if log.hard_state.commit > log.last() {
            let commit = log.hard_state.commit;
            return Err(Fault::Damaged(format!("the log has lost committed entry {commit}")));
        }
        Ok(log)
    }

    pub fn restart_at(&mut self, meta: CheckpointMeta) {
        self.entries = [Entry { index: meta.index, term: meta.term, ..Entry::default() }].into();
        self.meta = meta;
    }

    pub fn append(&mut self, entries: &[Entry]) {
        if let Some(first) = entries.first() {
            self.entries.truncate((first.index - self.base()) as usize);
            self.entries.extend(entries.iter().cloned());
        }
    }

    /// Drops all but `tail_bytes` of what the checkpoint covers, and returns the first index kept.
    pub fn cut(&mut self, tail_bytes: usize) -> u64 {
        let covered = self.entries.iter().take((self.meta.index - self.base()) as usize + 1);
        let mut kept_bytes = 0;
        let kept = covered.rev().take_while(|entry| {
            kept_bytes += weight(entry);
            kept_bytes <= tail_bytes
        });
        let base = self.meta.index.saturating_sub(kept.count() as u64).max(self.base());
        self.entries.drain(..(base - self.base()) as usize);
        base
    }

    fn base(&self) -> u64 {
        self.entries[0].index
    }

    fn last(&self) -> u64 {
        self.base() + self.entries.len() as u64 - 1
    }
}

impl Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(RaftState::new(self.hard_state.clone(), metadata(&self.meta).take_conf_state()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        if low <= self.base() {
            return Err(StorageError::Compacted.into());
        }
        let mut room = max_size.into().unwrap_or(u64::MAX);
        let wanted =
            self.entries.range((low - self.base()) as usize..(high - self.base()) as usize);
        let fitting = wanted.take_while(|entry| {
            let fits = entry.index == low || weight(entry) as u64 <= room;
            room = room.saturating_sub(weight(entry) as u64);
            fits
        });
        Ok(fitting.cloned().collect())
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        let at = index.checked_sub(self.base()).ok_or(StorageError::Compacted)?;
        Ok(self.entries.get(at as usize).ok_or(StorageError::Unavailable)?.term)
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.base() + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last())
    }

    /// Only the mark: the transport reads the records, off the Raft thread.
    fn snapshot(&self, least_index: u64, to: u64) -> raft::Result<Snapshot> {
        // A replica ignores a snapshot that does not list it. The next checkpoint will.
        if self.meta.index < least_index || self.meta.members.iter().all(|it| it.id != to) {
            return Err(StorageError::SnapshotTemporarilyUnavailable.into());
        }
        let mut snapshot = Snapshot::default();
        snapshot.set_metadata(metadata(&self.meta));
        Ok(snapshot)
    }
}
