//! The Raft log on disk. It is in raft-engine, whose synced write is a real `fdatasync`.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use allot_telemetry::{Histogram, histogram};
use raft::eraftpb::{Entry, HardState};
use raft_engine::{Command, Config, Engine, LogBatch, MessageExt, ReadableSize};

use super::background::BackgroundTask;
use super::files::{files_in, sync, sync_and_evict};
use super::log_files::LogFiles;
use crate::disk::{Fault, StoredLog};

pub const FOLDER: &str = "log";
const WITNESS: &str = "log.synced";
const GROUP: u64 = 1;
const HARD_STATE: &[u8] = b"hard state";
const WRITES: &[u8] = b"writes";
/// Files are deleted once they hold this much. A purge copies any live entry in the oldest 70% of
/// them, so this is well above what the log usually keeps.
const PURGE_AT: ReadableSize = ReadableSize::mb(96);

struct Indexed;

impl MessageExt for Indexed {
    type Entry = Entry;

    fn index(entry: &Entry) -> u64 {
        entry.index
    }
}

impl From<raft_engine::Error> for Fault {
    fn from(error: raft_engine::Error) -> Self {
        match error {
            raft_engine::Error::Io(error) => error.into(),
            raft_engine::Error::TryAgain(_) => Self::Io("no space is left for the log".into()),
            other => Self::Damaged(format!("the log: {other}")),
        }
    }
}

pub struct LogEngine {
    engine: Arc<Engine<LogFiles>>,
    files: Arc<LogFiles>,
    purging: BackgroundTask<()>,
    writes: u64,
    /// raft-engine takes damage in its last file for a torn write, and drops all that follows. So
    /// the number of each synced write is noted here afterwards. The note is not synced: it may be
    /// behind the log, but a log that is behind the note has lost something.
    witness: File,
    sync_seconds: Histogram,
    pub last_sync: Duration,
}

impl LogEngine {
    pub fn open(folder: &Path, must_exist: bool) -> Result<(Self, StoredLog), Fault> {
        let dir = folder.join(FOLDER);
        fs::create_dir_all(&dir)?;
        // What is read now counts as synced, so it must be what the disk has.
        files_in(&dir)?.iter().try_for_each(|file| sync_and_evict(file))?;
        sync(&dir)?;
        let dir = dir.into_os_string().into_string();
        let config = Config {
            dir: dir.map_err(|_| Fault::Io("its path is not valid Unicode".into()))?,
            target_file_size: ReadableSize::mb(8),
            purge_threshold: PURGE_AT,
            enable_log_recycle: false,
            batch_compression_threshold: ReadableSize(0),
            recovery_threads: 1,
            ..Config::default()
        };
        let files = Arc::new(LogFiles::default());
        let engine = Engine::open_with_file_system(config, Arc::clone(&files))?;
        let mut options = File::options();
        let witness = options.read(true).write(true).create(true).open(folder.join(WITNESS))?;
        sync(folder)?;

        let writes = engine.get(GROUP, WRITES).and_then(|bytes| bytes.try_into().ok());
        let writes = writes.map_or(0, u64::from_le_bytes);
        if must_exist && writes == 0 {
            return Err(Fault::Damaged("the log is gone".into()));
        }
        let mut noted = [0; 8];
        if witness.read_at(&mut noted, 0)? == noted.len() && u64::from_le_bytes(noted) > writes {
            let lost = u64::from_le_bytes(noted) - writes;
            return Err(Fault::Damaged(format!("the log has lost its last {lost} synced writes")));
        }

        let hard_state = engine.get_message(GROUP, HARD_STATE)?.unwrap_or_default();
        let mut entries = Vec::new();
        if let Some((first, last)) = engine.first_index(GROUP).zip(engine.last_index(GROUP)) {
            engine.fetch_entries_to::<Indexed>(GROUP, first, last + 1, None, &mut entries)?;
        }
        let sync_seconds = histogram("allot.log.sync", "Time to write and sync the Raft log");
        let (engine, purging) = (Arc::new(engine), BackgroundTask::new("purge"));
        let last_sync = Duration::ZERO;
        let mut log = Self { engine, files, purging, writes, witness, sync_seconds, last_sync };
        // From now on the log has a write, by which a lost one is told from a new one.
        log.append(&[], &hard_state, true)?;
        Ok((log, StoredLog { hard_state, entries }))
    }

    pub fn append(
        &mut self,
        entries: &[Entry],
        hard_state: &HardState,
        sync: bool,
    ) -> Result<(), Fault> {
        let mut batch = LogBatch::default();
        batch.add_entries::<Indexed>(GROUP, entries)?;
        self.write(batch, hard_state, sync)
    }

    pub fn clear(&mut self, hard_state: &HardState) -> Result<(), Fault> {
        let mut batch = LogBatch::default();
        batch.add_command(GROUP, Command::Clean);
        self.write(batch, hard_state, true)
    }

    fn write(
        &mut self,
        mut batch: LogBatch,
        hard_state: &HardState,
        sync: bool,
    ) -> Result<(), Fault> {
        self.writes += 1;
        batch.put_message(GROUP, HARD_STATE.into(), hard_state)?;
        batch.put(GROUP, WRITES.into(), self.writes.to_le_bytes().into())?;
        let began = Instant::now();
        self.engine.write(&mut batch, sync)?;
        self.files.check()?;
        if sync {
            self.last_sync = began.elapsed();
            self.sync_seconds.record(self.last_sync.as_secs_f64(), &[]);
            self.witness.write_all_at(&self.writes.to_le_bytes(), 0)?;
        }
        Ok(())
    }

    pub fn cut(&mut self, index: u64) -> Result<(), Fault> {
        if self.engine.first_index(GROUP).is_some_and(|first| first < index) {
            let mut batch = LogBatch::default();
            batch.add_command(GROUP, Command::Compact { index });
            self.engine.write(&mut batch, false)?;
        }
        self.purging.finished()?;
        if !self.purging.is_pending() && self.engine.get_used_size() as u64 > PURGE_AT.0 {
            let engine = Arc::clone(&self.engine);
            self.purging.begin(move || Ok(engine.purge_expired_files().map(drop)?));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_that_is_cut_as_it_grows_stays_small_and_keeps_its_tail() {
        let (folder, hard_state) = (tempfile::tempdir().unwrap(), HardState::default());
        let (mut log, _) = LogEngine::open(folder.path(), false).unwrap();
        for index in 1..=250 {
            let entry = Entry { index, data: vec![7; 1 << 20].into(), ..Entry::default() };
            log.append(&[entry], &hard_state, false).unwrap();
            log.cut(index.saturating_sub(9)).unwrap();
            log.purging.wait().unwrap();
            assert!(super::super::files::size_of(&folder.path().join(FOLDER)).unwrap() < 110 << 20);
        }
        drop(log);
        let kept = LogEngine::open(folder.path(), true).unwrap().1.entries;
        assert!(kept.iter().map(|entry| entry.index).eq(241..=250));
    }
}
