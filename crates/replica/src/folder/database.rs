//! One sled database, in a numbered folder.

use std::collections::HashSet;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::files::{files_in, size_of, sync};
use crate::disk::Fault;

const PREFIX: &str = "state-";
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

pub struct Database {
    pub number: u64,
    pub db: sled::Db,
    path: PathBuf,
    synced_blobs: HashSet<PathBuf>,
}

impl Database {
    /// Opens or makes one, which writes to its folder.
    pub fn open(folder: &Path, number: u64) -> Result<Self, Fault> {
        let path = path_of(folder, number);
        fs::create_dir_all(&path)?;
        // A kill during an earlier open leaves one of these, which would fail every later open.
        for file in files_in(&path)? {
            if file.extension().is_some_and(|extension| extension == "generating") {
                fs::remove_file(file)?;
            }
        }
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
        Ok(sync_files(&self.path, &mut self.synced_blobs)?)
    }
}

/// Syncs a database's files, but for the blobs that are synced already.
pub fn sync_files(path: &Path, synced_blobs: &mut HashSet<PathBuf>) -> std::io::Result<()> {
    let blobs: HashSet<_> = files_in(&path.join("blobs"))?.into_iter().collect();
    let new_blobs = blobs.difference(synced_blobs).cloned();
    for file in new_blobs.chain(files_in(path)?).chain([path.into()]) {
        match sync(&file) {
            // sled has removed it since it was listed.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            result => result?,
        }
    }
    *synced_blobs = blobs;
    Ok(())
}

pub fn path_of(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{PREFIX}{number}"))
}

/// Those of the databases in a folder.
pub fn numbers(folder: &Path) -> std::io::Result<Vec<u64>> {
    let number = |path: &PathBuf| path.file_name()?.to_str()?.strip_prefix(PREFIX)?.parse().ok();
    Ok(files_in(folder)?.iter().filter_map(number).collect())
}
