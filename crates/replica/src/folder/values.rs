//! A checkpoint's large values, a file each.
//!
//! sled rewrites a value whenever its neighbours change, and gives the space back late, so it holds
//! only a pointer to these. A file is named by the hash of its record, and so never changes.

use std::collections::HashSet;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::files::{files_in, sync};
use crate::disk::{Fault, hash};

const FOLDER: &str = "values";
const LARGE_BYTES: usize = 16 << 10;
/// A pointer is this byte and the hash. A value that begins with it gets a file, however small.
const POINTER: u8 = 0;

pub struct Values {
    folder: PathBuf,
    /// The files that are whole and synced, or will be by [`Values::sync`].
    written: HashSet<u64>,
    unsynced: Vec<u64>,
}

/// The hash in what sled holds, if that is a pointer.
pub fn pointed_at(stored: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(stored.strip_prefix(&[POINTER])?.try_into().ok()?))
}

impl Values {
    pub fn open(parent: &Path) -> Result<Self, Fault> {
        let folder = parent.join(FOLDER);
        fs::create_dir_all(&folder)?;
        sync(parent)?;
        Ok(Self { folder, written: HashSet::new(), unsynced: Vec::new() })
    }

    fn path(&self, hash: u64) -> PathBuf {
        self.folder.join(format!("{hash:016x}"))
    }

    /// Gives what sled should hold for a value, and the record's hash.
    pub fn store(&mut self, key: &[u8], value: &[u8]) -> Result<(sled::IVec, u64), Fault> {
        let hash = hash(key, value);
        if value.len() < LARGE_BYTES && value.first() != Some(&POINTER) {
            return Ok((value.into(), hash));
        }
        if self.written.insert(hash) {
            fs::write(self.path(hash), value)?;
            self.unsynced.push(hash);
        }
        Ok(([&[POINTER][..], &hash.to_be_bytes()].concat().into(), hash))
    }

    /// The inverse of [`Values::store`].
    pub fn load(&self, stored: &[u8]) -> Result<Vec<u8>, Fault> {
        let Some(hash) = pointed_at(stored) else { return Ok(stored.into()) };
        fs::read(self.path(hash)).map_err(|error| match error.kind() {
            ErrorKind::NotFound => Fault::Damaged(format!("{FOLDER}/{hash:016x} is gone")),
            _ => error.into(),
        })
    }

    /// Must come before sled is given the new pointers.
    pub fn sync(&mut self) -> Result<(), Fault> {
        let unsynced = std::mem::take(&mut self.unsynced);
        unsynced.iter().try_for_each(|hash| sync(&self.path(*hash)))?;
        Ok(if unsynced.is_empty() { Ok(()) } else { sync(&self.folder) }?)
    }

    /// Must come after sled has been synced without the pointer.
    pub fn remove(&mut self, hash: u64) -> Result<(), Fault> {
        self.written.remove(&hash);
        Ok(fs::remove_file(self.path(hash))?)
    }

    /// Removes every other file, such as those of a checkpoint that a crash cut short.
    pub fn keep_only(&mut self, hashes: HashSet<u64>) -> Result<(), Fault> {
        let kept: HashSet<_> = hashes.iter().map(|hash| self.path(*hash)).collect();
        self.written = hashes;
        let mut others = files_in(&self.folder)?.into_iter().filter(|file| !kept.contains(file));
        Ok(others.try_for_each(fs::remove_file)?)
    }
}
