//! A replica's data folder.
//!
//! | Name | Holds |
//! | --- | --- |
//! | `replica.toml` | the format version and the [`Identity`] |
//! | `log/`, `log.synced` | the Raft log, in raft-engine, and the count of its synced writes |
//! | `state-N/`, `state.sealed` | two generations of the checkpoint, in sled, and which is whole |
//! | `values/` | the checkpoint's large values, a file each |

mod background;
mod checkpoints;
mod database;
mod engine;
mod files;
mod generations;
mod log_files;
#[cfg(test)]
mod power_cuts;
mod state;
mod values;

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use raft::eraftpb::{Entry, HardState};
use serde::{Deserialize, Serialize};

use self::checkpoints::Checkpoints;
pub use self::checkpoints::Exporter;
use self::engine::LogEngine;
use self::state::State;
use crate::disk::{Change, Disk, Fault, Snapshot, StoredLog};
use crate::identity::Identity;
use crate::pb::CheckpointMeta;

/// Covers the folder's files. The host has a version of its own for what entries and records mean.
const FORMAT: u32 = 2;
const IDENTITY: &str = "replica.toml";
const LOCK: &str = "lock";

/// Read first, since a newer format may differ in all else.
#[derive(Deserialize)]
struct Version {
    format: u32,
}

#[derive(Deserialize, Serialize)]
struct Versioned<T> {
    format: u32,
    replica: T,
}

/// A folder that this process has locked.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    identity: Identity,
    _lock: File,
}

impl Folder {
    /// Opens the folder of the replica at `fresh.address`, or makes it with that identity.
    pub fn open(path: &Path, fresh: Identity) -> Result<Self, Fault> {
        // It will hold the keys that sign tokens.
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        if !path.join(IDENTITY).exists() {
            refuse_other_files(path)?;
        }
        let lock = File::create(path.join(LOCK))?;
        lock.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => Fault::InUse,
            fs::TryLockError::Error(error) => error.into(),
        })?;
        let folder = Self { path: path.into(), identity: fresh, _lock: lock };
        match read_identity(path)? {
            Some(stored)
                if stored.applying
                    && stored.address == folder.identity.address
                    && stored.founders != folder.identity.founders =>
            {
                Err(Fault::Foreign(format!(
                    "an unfinished founding by {}; list those again, or delete it, as it has no data",
                    stored.founders.join(", ")
                )))
            }
            Some(identity)
                if (identity.group, &identity.address)
                    == (folder.identity.group, &folder.identity.address) =>
            {
                // An older format becomes this one, before anything else is changed.
                folder.store(&identity)?;
                Ok(Self { identity, ..folder })
            }
            Some(other) => {
                Err(Fault::Foreign(format!("{} of shard {}", other.address, other.group)))
            }
            None => {
                folder.store(&folder.identity)?;
                path.canonicalize()?.parent().map(files::sync).transpose()?;
                Ok(folder)
            }
        }
    }

    /// That of the replica whose folder this is, if it can be read.
    pub fn stored_identity(path: &Path) -> Option<Identity> {
        read_identity(path).ok()?
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Changes the identity, on disk first.
    pub(crate) fn edit<T>(&mut self, change: impl FnOnce(&mut Identity) -> T) -> Result<T, Fault> {
        let mut identity = self.identity.clone();
        let result = change(&mut identity);
        if identity != self.identity {
            self.store(&identity)?;
            self.identity = identity;
        }
        Ok(result)
    }

    fn store(&self, replica: &Identity) -> Result<(), Fault> {
        let text = toml::to_string(&Versioned { format: FORMAT, replica });
        let text = text.map_err(|error| Fault::Io(error.to_string()))?;
        Ok(files::replace(&self.path, IDENTITY, &text)?)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }
}

fn read_identity(folder: &Path) -> Result<Option<Identity>, Fault> {
    let bytes = match fs::read(folder.join(IDENTITY)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };
    let damaged =
        |error: toml::de::Error| Fault::Damaged(format!("{IDENTITY}: {}", error.message()));
    let Version { format } = toml::from_slice(&bytes).map_err(damaged)?;
    if format > FORMAT {
        return Err(Fault::Newer { found: format, known: FORMAT });
    }
    toml::from_slice(&bytes).map(|stored: Versioned<_>| Some(stored.replica)).map_err(damaged)
}

fn refuse_other_files(folder: &Path) -> Result<(), Fault> {
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name == engine::FOLDER {
            return Err(Fault::Damaged(format!("it has a log but no {IDENTITY}")));
        }
        let expected = [LOCK, &files::draft_of(IDENTITY), "lost+found"];
        if !expected.contains(&name.as_str()) && !name.starts_with('.') {
            return Err(Fault::NotEmpty(name));
        }
    }
    Ok(())
}

/// The log and the checkpoint in a [`Folder`].
pub struct FolderDisk {
    log: LogEngine,
    checkpoints: Checkpoints,
}

impl FolderDisk {
    /// Reads and checks everything. The checkpoint of a new folder is the founding one.
    pub(crate) fn open(
        path: &Path,
        identity: &Identity,
    ) -> Result<(Self, StoredLog, Snapshot), Fault> {
        let (log, stored) = LogEngine::open(path, identity.has_log)?;
        let founding = (!identity.has_log).then(|| CheckpointMeta::founding(&identity.founders));
        let (state, snapshot) = State::open(path, founding)?;
        Ok((Self { log, checkpoints: Checkpoints::new(state) }, stored, snapshot))
    }

    pub fn exporter(&self) -> Exporter {
        self.checkpoints.exporter()
    }
}

impl Disk for FolderDisk {
    fn append(
        &mut self,
        entries: &[Entry],
        hard_state: &HardState,
        sync: bool,
    ) -> Result<(), Fault> {
        self.log.append(entries, hard_state, sync)
    }

    fn cut_log(&mut self, index: u64) -> Result<(), Fault> {
        self.log.cut(index)
    }

    fn clear_log(&mut self, hard_state: &HardState) -> Result<(), Fault> {
        self.log.clear(hard_state)
    }

    fn begin_checkpoint(&mut self, meta: CheckpointMeta, changes: Vec<Change>) {
        self.checkpoints.begin(meta, changes);
    }

    fn finished_checkpoint(&mut self) -> Result<Option<CheckpointMeta>, Fault> {
        self.checkpoints.finished()
    }

    fn install(&mut self, snapshot: &Snapshot) -> Result<(), Fault> {
        self.checkpoints.install(snapshot)
    }

    fn last_sync(&self) -> Duration {
        self.log.last_sync
    }

    fn damage(&self) -> Option<&str> {
        self.checkpoints.damage()
    }
}
