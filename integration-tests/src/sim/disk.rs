//! A disk that forgets what was not synced, can be slow, and can lose power in the middle of a write.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use allot_replica::pb::{CheckpointMeta, Record};
use allot_replica::{Change, Disk, Entry, Fault, HardState, Snapshot, StoredLog, checksum_of};
use fastrand::Rng;

/// The cause that a replica gives when the simulator itself has stopped it.
pub const POWER_CUT: &str = "the power was cut";

#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<DiskState>>);

enum Write {
    Append(Vec<Entry>, HardState),
    Cut(u64),
    Clear(HardState),
}

struct DiskState {
    random: Rng,
    log: StoredLog,
    unsynced: Vec<Write>,
    meta: CheckpointMeta,
    records: BTreeMap<Vec<u8>, Vec<u8>>,
    checkpoint: Option<(CheckpointMeta, Vec<Change>)>,
    /// The power fails during this many syncs from now.
    syncs_left: Option<u32>,
    sync_time: Duration,
    /// The time that syncs have taken, and that the replica has yet to wait.
    owed: Duration,
}

impl SimDisk {
    pub fn new(meta: CheckpointMeta, random: Rng) -> Self {
        let (log, unsynced, records, checkpoint, syncs_left) = Default::default();
        Self(Arc::new(Mutex::new(DiskState {
            random,
            log,
            unsynced,
            meta,
            records,
            checkpoint,
            syncs_left,
            sync_time: Duration::ZERO,
            owed: Duration::ZERO,
        })))
    }

    fn state(&self) -> MutexGuard<'_, DiskState> {
        self.0.lock().expect("nothing has panicked")
    }

    /// Gives a disk that has no checkpoint its first.
    pub fn begin_at(&self, founding: CheckpointMeta) {
        let mut state = self.state();
        if state.meta.index == 0 {
            state.meta = founding;
        }
    }

    pub fn open(&self) -> (Self, StoredLog, Snapshot) {
        let log = self.state().log.clone();
        (self.clone(), log, self.export())
    }

    pub fn export(&self) -> Snapshot {
        let state = self.state();
        Snapshot { meta: state.meta.clone(), records: state.records() }
    }

    pub fn fail_after(&self, syncs: Option<u32>) {
        self.state().syncs_left = syncs;
    }

    pub fn set_sync_time(&self, time: Duration) {
        self.state().sync_time = time;
    }

    /// How long the syncs since the last call took.
    pub fn take_time(&self) -> Duration {
        std::mem::take(&mut self.state().owed)
    }

    /// Changes the checkpoint as a fault in the program would, with a checksum that matches.
    #[cfg(test)]
    pub fn drift(&self) {
        let mut state = self.state();
        state.records.insert(vec![0xff; 20], vec![1]);
        state.meta.checksum = checksum_of(&state.records());
    }

    /// The first few unsynced writes may have reached the disk, and so may a whole checkpoint.
    pub fn lose_power(&self) {
        let state = &mut *self.state();
        let kept =
            if state.random.bool() { 0 } else { state.random.usize(..=state.unsynced.len()) };
        state.unsynced.truncate(kept);
        state.flush();
        if state.random.bool() {
            state.save_checkpoint();
        }
        (state.checkpoint, state.syncs_left) = (None, None);
    }
}

impl DiskState {
    fn records(&self) -> Vec<Record> {
        self.records
            .iter()
            .map(|(key, value)| Record { key: key.clone(), value: value.clone() })
            .collect()
    }

    fn sync(&mut self) -> Result<(), Fault> {
        match &mut self.syncs_left {
            Some(0) => return Err(Fault::Io(POWER_CUT.into())),
            Some(left) => *left -= 1,
            None => {}
        }
        self.flush();
        self.owed += self.sync_time;
        Ok(())
    }

    fn flush(&mut self) {
        let log = &mut self.log;
        for write in self.unsynced.drain(..) {
            match write {
                Write::Append(entries, hard_state) => {
                    if let Some(first) = entries.first() {
                        log.entries
                            .truncate(log.entries.partition_point(|it| it.index < first.index));
                        let follows =
                            log.entries.last().is_none_or(|last| last.index + 1 == first.index);
                        assert!(follows, "the log would have a hole before entry {}", first.index);
                    }
                    log.entries.extend(entries);
                    log.hard_state = hard_state;
                }
                Write::Cut(index) => log.entries.retain(|entry| entry.index >= index),
                Write::Clear(hard_state) => *log = StoredLog { hard_state, entries: Vec::new() },
            }
        }
    }

    fn save_checkpoint(&mut self) -> Option<CheckpointMeta> {
        let (meta, changes) = self.checkpoint.take()?;
        let mut checksum = self.meta.checksum;
        for (key, value) in changes {
            let share =
                |value: &Vec<u8>| checksum_of(&[Record { key: key.clone(), value: value.clone() }]);
            let old = self.records.remove(&key).as_ref().map_or(0, share);
            checksum = checksum.wrapping_sub(old).wrapping_add(value.as_ref().map_or(0, share));
            self.records.extend(value.map(|value| (key, value)));
        }
        self.meta = CheckpointMeta { checksum, ..meta };
        Some(self.meta.clone())
    }
}

impl Disk for SimDisk {
    fn append(
        &mut self,
        entries: &[Entry],
        hard_state: &HardState,
        sync: bool,
    ) -> Result<(), Fault> {
        let mut state = self.state();
        state.unsynced.push(Write::Append(entries.into(), hard_state.clone()));
        if sync { state.sync() } else { Ok(()) }
    }

    fn cut_log(&mut self, index: u64) -> Result<(), Fault> {
        self.state().unsynced.push(Write::Cut(index));
        Ok(())
    }

    fn clear_log(&mut self, hard_state: &HardState) -> Result<(), Fault> {
        let mut state = self.state();
        state.unsynced.push(Write::Clear(hard_state.clone()));
        state.sync()
    }

    fn begin_checkpoint(&mut self, meta: CheckpointMeta, changes: Vec<Change>) {
        self.state().checkpoint = Some((meta, changes));
    }

    fn finished_checkpoint(&mut self) -> Result<Option<CheckpointMeta>, Fault> {
        let mut state = self.state();
        Ok(if state.checkpoint.is_some() && state.random.u8(..4) == 0 {
            state.save_checkpoint()
        } else {
            None
        })
    }

    fn install(&mut self, snapshot: &Snapshot) -> Result<(), Fault> {
        let mut state = self.state();
        (state.checkpoint, state.meta) = (None, snapshot.meta.clone());
        state.records =
            snapshot.records.iter().map(|it| (it.key.clone(), it.value.clone())).collect();
        // The moments before and after the old log is cleared are rare ones, and worth many tries.
        if state.syncs_left.is_some() {
            state.syncs_left = Some(state.random.u32(..2));
        }
        Ok(())
    }

    fn last_sync(&self) -> Duration {
        self.state().sync_time
    }

    fn damage(&self) -> Option<&str> {
        None
    }
}
