//! The checkpoint on disk, in sled.
//!
//! A snapshot is written to a new numbered folder, which counts once it has a `complete` file. So
//! a crash leaves the old checkpoint or the new one, and sled is never opened twice on one path.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use prost::Message;

use super::sync;
use crate::disk::{Change, Fault, Snapshot, checksum_of, hash};
use crate::pb::{Mark, Record};

const PREFIX: &str = "state-";
const COMPLETE: &str = "complete";
/// No record has an empty key. The mark shares their tree, as a batch is atomic only within one.
const MARK: &[u8] = b"";
/// The state is in memory anyway. sled's default would cache 1 GiB of it again.
const CACHE_BYTES: u64 = 4 << 20;

impl From<sled::Error> for Fault {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(error) => error.into(),
            other => Self::Damaged(format!("the checkpoint: {other}")),
        }
    }
}

pub struct State {
    folder: PathBuf,
    generation: u64,
    db: sled::Db,
    mark: Mark,
    synced_blobs: HashSet<PathBuf>,
}

impl State {
    /// Opens the latest complete checkpoint, or starts an empty one at `founding`.
    pub fn open(folder: &Path, founding: Mark) -> Result<Self, Fault> {
        let complete = |generation: &u64| path_of(folder, *generation).join(COMPLETE).exists();
        let latest = generations(folder)?.into_iter().filter(complete).max();
        remove_all_but(folder, latest)?;
        let Some(generation) = latest else {
            return Self::create(folder, 0, &Snapshot { mark: founding, records: Vec::new() });
        };
        // A kill during an earlier open leaves one of these, which would fail every later open.
        for path in files_in(&path_of(folder, generation))? {
            if path.extension().is_some_and(|extension| extension == "generating") {
                fs::remove_file(path)?;
            }
        }
        let mut state = Self::at(folder, generation)?;
        let mark = state.db.get(MARK)?.and_then(|bytes| Mark::decode(&*bytes).ok());
        state.mark = mark.ok_or(Fault::Damaged("the checkpoint has lost its index".into()))?;
        // What a killed process wrote may still be only in the page cache.
        state.sync()?;
        Ok(state)
    }

    fn at(folder: &Path, generation: u64) -> Result<Self, Fault> {
        let config = sled::Config::new().path(path_of(folder, generation));
        let db = config.cache_capacity(CACHE_BYTES).flush_every_ms(None).open()?;
        let (mark, synced_blobs) = Default::default();
        Ok(Self { folder: folder.into(), generation, db, mark, synced_blobs })
    }

    fn create(folder: &Path, generation: u64, snapshot: &Snapshot) -> Result<Self, Fault> {
        let mut state = Self { mark: snapshot.mark.clone(), ..Self::at(folder, generation)? };
        for record in &snapshot.records {
            state.db.insert(&record.key[..], &record.value[..])?;
        }
        state.db.insert(MARK, state.mark.encode_to_vec())?;
        state.sync()?;
        File::create(path_of(folder, generation).join(COMPLETE))?;
        sync(&path_of(folder, generation))?;
        sync(folder)?;
        Ok(state)
    }

    pub fn install(&mut self, snapshot: &Snapshot) -> Result<(), Fault> {
        *self = Self::create(&self.folder, self.generation + 1, snapshot)?;
        Ok(remove_all_but(&self.folder, Some(self.generation))?)
    }

    /// Applies the changes and the mark in one atomic step, and returns the mark with its checksum.
    pub fn save(&mut self, mut mark: Mark, changes: Vec<Change>) -> Result<Mark, Fault> {
        let mut batch = sled::Batch::default();
        mark.checksum = self.mark.checksum;
        for (key, value) in BTreeMap::from_iter(changes) {
            let old = self.db.get(&key)?.map_or(0, |old| hash(&key, &old));
            let new = value.as_ref().map_or(0, |new| hash(&key, new));
            mark.checksum = mark.checksum.wrapping_sub(old).wrapping_add(new);
            match value {
                Some(value) => batch.insert(key, value),
                None => batch.remove(key),
            }
        }
        batch.insert(MARK, mark.encode_to_vec());
        self.db.apply_batch(batch)?;
        self.sync()?;
        self.mark = mark.clone();
        Ok(mark)
    }

    /// Reads the whole checkpoint, and refuses one that does not match its checksum.
    pub fn export(&self) -> Result<Snapshot, Fault> {
        let mut records = Vec::new();
        for pair in self.db.range::<&[u8], _>(&[0][..]..) {
            let (key, value) = pair?;
            records.push(Record { key: key.to_vec(), value: value.to_vec() });
        }
        if checksum_of(&records) != self.mark.checksum {
            return Err(Fault::Damaged("the checkpoint does not match its checksum".into()));
        }
        Ok(Snapshot { mark: self.mark.clone(), records })
    }

    /// sled's flush is no fsync on Linux, and it never syncs the blob files of large values.
    fn sync(&mut self) -> Result<(), Fault> {
        self.db.flush()?;
        let path = path_of(&self.folder, self.generation);
        let blobs: HashSet<_> = files_in(&path.join("blobs"))?.into_iter().collect();
        let new_blobs = blobs.difference(&self.synced_blobs).cloned();
        for file in new_blobs.chain(files_in(&path)?).chain([path]) {
            match sync(&file) {
                // sled has removed it since it was listed.
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
                result => result?,
            }
        }
        self.synced_blobs = blobs;
        Ok(())
    }
}

fn path_of(folder: &Path, generation: u64) -> PathBuf {
    folder.join(format!("{PREFIX}{generation}"))
}

fn files_in(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
}

fn generations(folder: &Path) -> std::io::Result<Vec<u64>> {
    let number = |path: &PathBuf| path.file_name()?.to_str()?.strip_prefix(PREFIX)?.parse().ok();
    Ok(files_in(folder)?.iter().filter_map(number).collect())
}

fn remove_all_but(folder: &Path, kept: Option<u64>) -> std::io::Result<()> {
    let mut others = generations(folder)?.into_iter().filter(|it| Some(*it) != kept);
    others.try_for_each(|generation| fs::remove_dir_all(path_of(folder, generation)))
}
