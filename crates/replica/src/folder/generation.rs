//! One sled database, in a numbered folder that counts once it has a `complete` file.
//!
//! So a crash while the next is written leaves the old one or the new one, and sled is never opened
//! twice on one path.

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use sled::IVec;

use super::{files_in, size_of, sync};
use crate::disk::Fault;

const PREFIX: &str = "state-";
const COMPLETE: &str = "complete";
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

/// A key and what sled holds under it.
pub type Pair = sled::Result<(IVec, IVec)>;

pub struct Generation {
    pub number: u64,
    pub db: sled::Db,
    path: PathBuf,
    synced_blobs: HashSet<PathBuf>,
}

impl Generation {
    /// Opens the latest complete one, if there is any, and removes the others.
    pub fn latest(folder: &Path) -> Result<Option<Self>, Fault> {
        let complete = |number: &u64| path_of(folder, *number).join(COMPLETE).exists();
        let latest = numbers(folder)?.into_iter().filter(complete).max();
        remove_all_but(folder, latest)?;
        let Some(number) = latest else { return Ok(None) };
        // A kill during an earlier open leaves one of these, which would fail every later open.
        for path in files_in(&path_of(folder, number))? {
            if path.extension().is_some_and(|extension| extension == "generating") {
                fs::remove_file(path)?;
            }
        }
        let mut generation = Self::at(folder, number)?;
        // What a killed process wrote may still be only in the page cache.
        generation.sync()?;
        Ok(Some(generation))
    }

    /// Writes a new one. The others count for nothing from then on.
    pub fn create(
        folder: &Path,
        number: u64,
        pairs: impl IntoIterator<Item = Pair>,
    ) -> Result<Self, Fault> {
        let mut generation = Self::at(folder, number)?;
        for pair in pairs {
            let (key, value) = pair?;
            generation.db.insert(key, value)?;
        }
        generation.sync()?;
        File::create(generation.path.join(COMPLETE))?;
        sync(&generation.path)?;
        sync(folder)?;
        Ok(generation)
    }

    fn at(folder: &Path, number: u64) -> Result<Self, Fault> {
        let path = path_of(folder, number);
        let config = sled::Config::new().path(&path);
        let db = config.cache_capacity(CACHE_BYTES).flush_every_ms(None).open()?;
        Ok(Self { number, db, path, synced_blobs: HashSet::new() })
    }

    pub fn bytes(&self) -> Result<u64, Fault> {
        Ok(size_of(&self.path)?)
    }

    /// sled's flush is no fsync on Linux, and it never syncs the blob files of large nodes.
    pub fn sync(&mut self) -> Result<(), Fault> {
        self.db.flush()?;
        let blobs: HashSet<_> = files_in(&self.path.join("blobs"))?.into_iter().collect();
        let new_blobs = blobs.difference(&self.synced_blobs).cloned();
        for file in new_blobs.chain(files_in(&self.path)?).chain([self.path.clone()]) {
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

fn path_of(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{PREFIX}{number}"))
}

fn numbers(folder: &Path) -> std::io::Result<Vec<u64>> {
    let number = |path: &PathBuf| path.file_name()?.to_str()?.strip_prefix(PREFIX)?.parse().ok();
    Ok(files_in(folder)?.iter().filter_map(number).collect())
}

pub fn remove_all_but(folder: &Path, kept: Option<u64>) -> std::io::Result<()> {
    let mut others = numbers(folder)?.into_iter().filter(|it| Some(*it) != kept);
    others.try_for_each(|number| fs::remove_dir_all(path_of(folder, number)))
}
