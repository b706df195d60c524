//! A map on disk that changes in atomic, synced steps, whenever the power fails.
//!
//! sled does not order its writes, so a database that is being written can be lost whole. Two
//! therefore take turns. The *sealed* one is complete and synced, the file `state.sealed` has its
//! number, and nothing touches it: even to open or read sled can write. The *working* one is a step
//! behind. A step brings it up to date, syncs it and seals it, and the other becomes the working one.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use sled::IVec;

use super::database::{Database, numbers, path_of, sync_files};
use super::files::{copy, replace, sync};
use crate::disk::Fault;

const SEAL: &str = "state.sealed";
/// In format 1, the latest database with this file in it has the checkpoint.
const COMPLETE: &str = "complete";
/// sled can keep many times its data on disk. It is copied afresh once it has grown to twice its
/// last copy and this much more, which bounds its size at a fixed cost for each byte written.
pub const SLACK_BYTES: u64 = 16 << 20;
/// sled frees nothing until a batch ends, and a batch takes many times its size. So this many
/// edits, if they are also a quarter of the keys, go into a fresh copy instead.
const LARGE_BATCH: usize = 4096;

/// What the map should hold under some keys.
pub type Edits = BTreeMap<IVec, Option<IVec>>;

pub struct Generations {
    folder: PathBuf,
    sealed: u64,
    /// The sealed database, if this process has it open. sled is never opened twice on one path.
    sealed_open: Option<Database>,
    working: Database,
    /// What the working database lacks.
    behind: Edits,
    /// The size of the last fresh copy that this process wrote, or 0.
    fresh_bytes: u64,
}

impl Generations {
    /// `None` if nothing was ever sealed.
    pub fn open(folder: &Path) -> Result<Option<Self>, Fault> {
        let Some(sealed) = sealed_number(folder)? else { return Ok(None) };
        let path = path_of(folder, sealed);
        if !path.join("blobs").exists() {
            return Err(Fault::Damaged("the checkpoint is gone".into()));
        }
        if path.join(COMPLETE).exists() {
            sync_files(&path, &mut HashSet::new())?;
        }
        // The last process may have stopped because it could not sync this.
        seal(folder, sealed)?;
        fs::remove_file(path.join(COMPLETE)).ok();
        remove_all_but(folder, &[sealed])?;
        copy(&path, &path_of(folder, sealed + 1))?;
        Ok(Some(Self {
            folder: folder.into(),
            sealed,
            sealed_open: None,
            working: Database::open(folder, sealed + 1)?,
            behind: Edits::new(),
            fresh_bytes: 0,
        }))
    }

    /// Starts a map that holds only these, in place of any in the folder.
    pub fn create(folder: &Path, all: Edits) -> Result<Self, Fault> {
        let sealed = numbers(folder)?.into_iter().max().map_or(0, |last| last + 1);
        let mut database = write_fresh(folder, sealed, present(&all))?;
        database.sync()?;
        // Its folder must not be lost when the seal is not.
        sync(folder)?;
        seal(folder, sealed)?;
        remove_all_but(folder, &[sealed])?;
        Ok(Self {
            folder: folder.into(),
            sealed,
            fresh_bytes: database.bytes()?,
            sealed_open: Some(database),
            working: Database::open(folder, sealed + 1)?,
            behind: all,
        })
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<IVec>, Fault> {
        self.behind.get(key).map_or_else(|| Ok(self.working.db.get(key)?), |it| Ok(it.clone()))
    }

    /// In no order.
    pub fn pairs(&self) -> impl Iterator<Item = sled::Result<(IVec, IVec)>> {
        let is_current =
            |pair: &sled::Result<_>| !matches!(pair, Ok((key, _)) if self.behind.contains_key(key));
        self.working.db.iter().filter(is_current).chain(present(&self.behind))
    }

    /// Makes the edits, after which the map has about `keys` keys. After an error, open it again.
    pub fn commit(&mut self, edits: Edits, keys: usize) -> Result<(), Fault> {
        self.behind.extend(edits.clone());
        let is_large = self.behind.len() >= LARGE_BATCH.max(keys / 4);
        let is_copied = is_large || self.working.bytes()? > 2 * self.fresh_bytes + SLACK_BYTES;
        if is_copied {
            let number = self.sealed.max(self.working.number) + 1;
            self.working = write_fresh(&self.folder, number, self.pairs())?;
        } else {
            let mut batch = sled::Batch::default();
            for (key, value) in &self.behind {
                match value {
                    Some(value) => batch.insert(key, value),
                    None => batch.remove(key),
                }
            }
            self.working.db.apply_batch(batch)?;
        }
        self.working.sync()?;
        if is_copied {
            self.fresh_bytes = self.working.bytes()?;
        }
        sync(&self.folder)?;
        seal(&self.folder, self.working.number)?;

        let previous = self.sealed_open.take();
        let previous = previous.map_or_else(|| Database::open(&self.folder, self.sealed), Ok)?;
        (self.sealed, self.behind) = (self.working.number, edits);
        self.sealed_open = Some(std::mem::replace(&mut self.working, previous));
        Ok(remove_all_but(&self.folder, &[self.sealed, self.working.number])?)
    }
}

fn present(edits: &Edits) -> impl Iterator<Item = sled::Result<(IVec, IVec)>> {
    edits.iter().filter_map(|(key, value)| Some(Ok((key.clone(), value.clone()?))))
}

fn write_fresh(
    folder: &Path,
    number: u64,
    pairs: impl Iterator<Item = sled::Result<(IVec, IVec)>>,
) -> Result<Database, Fault> {
    let database = Database::open(folder, number)?;
    for pair in pairs {
        let (key, value) = pair?;
        database.db.insert(key, value)?;
    }
    Ok(database)
}

fn seal(folder: &Path, number: u64) -> std::io::Result<()> {
    replace(folder, SEAL, &format!("{number}\n"))
}

fn sealed_number(folder: &Path) -> Result<Option<u64>, Fault> {
    match fs::read(folder.join(SEAL)) {
        Ok(bytes) => {
            let number = str::from_utf8(&bytes).ok().and_then(|it| it.strip_suffix('\n'));
            let number = number.and_then(|it| it.parse::<u32>().ok()).map(|it| Some(it.into()));
            number.ok_or_else(|| Fault::Damaged(format!("{SEAL} does not hold a number")))
        }
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let is_complete = |number: &u64| path_of(folder, *number).join(COMPLETE).exists();
            Ok(numbers(folder)?.into_iter().filter(is_complete).max())
        }
        Err(error) => Err(error.into()),
    }
}

fn remove_all_but(folder: &Path, kept: &[u64]) -> std::io::Result<()> {
    let mut others = numbers(folder)?.into_iter().filter(|it| !kept.contains(it));
    others.try_for_each(|number| fs::remove_dir_all(path_of(folder, number)))
}
