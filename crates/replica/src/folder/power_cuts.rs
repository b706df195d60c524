//! Cuts the power at every sync of the real folder code, and opens what a disk might then hold.
//!
//! A model disk knows each file's bytes, and each folder's names, as of their last syncs. Of all that
//! has been written since, any block and any name may or may not have reached it.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use raft::eraftpb::{Entry, HardState};

use super::{Folder, FolderDisk};
use crate::disk::{Change, Disk, Fault, Snapshot, StoredLog, checksum_of};
use crate::identity::Identity;
use crate::log::Log;
use crate::pb::{CheckpointMeta, Record};

const BLOCK_BYTES: usize = 512;

static DISKS: Mutex<Vec<(PathBuf, Arc<Mutex<Model>>)>> = Mutex::new(Vec::new());

type Inode = u64;
type Records = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Default)]
struct Model {
    root: PathBuf,
    random: Rng,
    /// Kept open, so that no inode is used again.
    files: HashMap<Inode, File>,
    names: HashMap<Inode, BTreeMap<OsString, Inode>>,
    synced_names: HashMap<Inode, BTreeMap<OsString, Inode>>,
    synced_bytes: HashMap<Inode, Vec<u8>>,
    /// The last entry and the last checkpoint that were acknowledged.
    acknowledged: (u64, u64),
    /// What a cut left, and what had been acknowledged by then.
    images: Vec<(tempfile::TempDir, (u64, u64))>,
    /// The chance of a cut at each sync.
    cuts: f64,
    /// One sync fails, after this many.
    syncs_left: Option<u32>,
}

pub fn before_sync(path: &Path) -> std::io::Result<()> {
    let found = DISKS.lock().unwrap().iter().find(|it| path.starts_with(&it.0)).cloned();
    found.map_or(Ok(()), |(_, model)| model.lock().unwrap().sync(path))
}

impl Model {
    fn sync(&mut self, path: &Path) -> std::io::Result<()> {
        let root = self.look_at(&self.root.clone()).unwrap();
        if self.random.f64() < self.cuts {
            self.cut_power(root);
        }
        let fails = self.syncs_left == Some(0);
        self.syncs_left = self.syncs_left.and_then(|left| left.checked_sub(1));
        if fails {
            return Err(std::io::Error::other("the disk failed"));
        }
        let Some(inode) = self.look_at(path) else { return Ok(()) };
        match self.names.get(&inode) {
            Some(names) => drop(self.synced_names.insert(inode, names.clone())),
            None => drop(self.synced_bytes.insert(inode, self.bytes(inode))),
        }
        Ok(())
    }

    /// Notes the names under a path as they are now.
    fn look_at(&mut self, path: &Path) -> Option<Inode> {
        let file = File::open(path).ok()?;
        let inode = file.metadata().ok()?.ino();
        self.files.insert(inode, file);
        if let Ok(entries) = fs::read_dir(path) {
            let name = |it: fs::DirEntry| Some((it.file_name(), self.look_at(&it.path())?));
            let names = entries.flatten().filter_map(name).collect();
            self.names.insert(inode, names);
        }
        Some(inode)
    }

    fn bytes(&self, inode: Inode) -> Vec<u8> {
        let file = &self.files[&inode];
        let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
        let read = file.read_at(&mut bytes, 0).unwrap();
        bytes.truncate(read);
        bytes
    }

    fn cut_power(&mut self, root: Inode) {
        let (image, kept) =
            (tempfile::tempdir().unwrap(), self.random.choice([0.0, 0.5, 0.5, 0.9]));
        self.write_image(root, image.path(), kept.unwrap());
        self.images.push((image, self.acknowledged));
    }

    /// Each unsynced change is there with the chance `kept`.
    fn write_image(&mut self, inode: Inode, to: &Path, kept: f64) {
        let Some(now) = self.names.get(&inode).cloned() else {
            let now = self.bytes(inode);
            let mut bytes = self.synced_bytes.get(&inode).cloned().unwrap_or_default();
            if self.random.f64() < kept {
                bytes.resize(now.len(), 0);
            }
            for (old, new) in bytes.chunks_mut(BLOCK_BYTES).zip(now.chunks(BLOCK_BYTES)) {
                let length = old.len().min(new.len());
                if self.random.f64() < kept {
                    old[..length].copy_from_slice(&new[..length]);
                }
            }
            return fs::write(to, bytes).unwrap();
        };
        fs::create_dir_all(to).unwrap();
        let synced = self.synced_names.get(&inode).cloned().unwrap_or_default();
        for name in synced.keys().chain(now.keys().filter(|it| !synced.contains_key(*it))) {
            if let Some(child) = if self.random.f64() < kept { &now } else { &synced }.get(name) {
                self.write_image(*child, &to.join(name), kept);
            }
        }
    }
}

fn open(path: &Path) -> Result<(Folder, FolderDisk, StoredLog, Snapshot), Fault> {
    let mut folder = Folder::open(path, Identity::new(0, "a:1", &["a:1".into()], 1))?;
    let (disk, log, snapshot) = FolderDisk::open(path, folder.identity())?;
    folder.edit(|identity| identity.has_log = true)?;
    Ok((folder, disk, log, snapshot))
}

/// A folder on a model disk, and the records that its checkpoint should have at each index.
struct Run {
    model: Arc<Mutex<Model>>,
    states: BTreeMap<u64, Records>,
    random: Rng,
    folder: tempfile::TempDir,
}

impl Run {
    fn new(seed: u64, cuts: f64, syncs_left: Option<u32>) -> Self {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed));
        let root = folder.path().to_owned();
        let model = Model {
            root: root.clone(),
            random: random.fork(),
            cuts,
            syncs_left,
            ..Model::default()
        };
        let model = Arc::new(Mutex::new(model));
        DISKS.lock().unwrap().push((root, Arc::clone(&model)));
        Self { model, states: [(1, Records::new())].into(), random, folder }
    }

    /// Logs an entry and checkpoints it, again and again, with one snapshot among them.
    fn play(&mut self) -> Result<(), Fault> {
        let (_folder, mut disk, ..) = open(self.folder.path())?;
        for index in 2..8 {
            let mut records = self.states[&(index - 1)].clone();
            let changes: Vec<_> = (0..20).map(|_| self.change()).collect();
            for (key, value) in changes.clone() {
                records.remove(&key);
                records.extend(value.map(|value| (key, value)));
            }
            self.states.insert(index, records.clone());
            let (meta, hard_state) = (
                CheckpointMeta { index, term: 1, ..CheckpointMeta::default() },
                HardState { term: 1, commit: index, ..HardState::default() },
            );
            if index == 5 {
                let records: Vec<_> =
                    records.into_iter().map(|(key, value)| Record { key, value }).collect();
                let meta = CheckpointMeta { checksum: checksum_of(&records), ..meta };
                disk.install(&Snapshot { meta, records })?;
                disk.clear_log(&hard_state)?;
            } else {
                let entry =
                    Entry { index, term: 1, data: vec![7; 2000].into(), ..Entry::default() };
                disk.append(&[entry], &hard_state, true)?;
                self.model.lock().unwrap().acknowledged.0 = index;
                disk.begin_checkpoint(meta, changes);
                while disk.finished_checkpoint()?.is_none() {
                    std::thread::yield_now();
                }
                disk.cut_log(index)?;
            }
            self.model.lock().unwrap().acknowledged = (index, index);
        }
        Ok(())
    }

    fn change(&mut self) -> Change {
        let length = self.random.choice([10, 10, 3000, 3000, 20_000]).unwrap();
        let value = (self.random.u8(..5) > 0).then(|| vec![self.random.u8(1..); length]);
        (vec![self.random.u8(1..60)], value)
    }

    /// Cuts the power once more, and checks what every cut has left. Returns their number.
    fn check(self) -> usize {
        let model = &mut *self.model.lock().unwrap();
        let root = model.look_at(self.folder.path()).unwrap();
        model.cut_power(root);
        for (image, (entry, checkpoint)) in &model.images {
            let (_folder, mut disk, log, Snapshot { meta, records }) = open(image.path()).unwrap();
            let records: Records = records.into_iter().map(|it| (it.key, it.value)).collect();
            assert!(meta.index >= *checkpoint && records == self.states[&meta.index]);
            let log = Log::recover(log, meta, &mut disk).unwrap();
            assert!(raft::Storage::last_index(&log).unwrap() >= *entry);
        }
        std::mem::take(&mut model.images).len()
    }
}

#[test]
fn a_power_cut_at_any_sync_leaves_a_folder_that_opens_with_all_that_was_acknowledged() {
    for seed in 0..2 {
        let mut run = Run::new(seed, 1.0, None);
        run.play().unwrap();
        assert!(run.check() > 60);
    }
}

#[test]
fn a_sync_that_fails_is_an_error_and_loses_nothing_that_was_acknowledged() {
    let mut causes = Vec::new();
    for syncs in 0..60 {
        let mut run = Run::new(7, 0.0, Some(syncs));
        causes.push(run.play().unwrap_err().to_string());
        run.check();
    }
    assert!(causes.iter().all(|cause| cause.contains("the disk failed")), "{causes:?}");
    assert!(causes.iter().any(|cause| cause.contains("a sync of the log failed")));
}
