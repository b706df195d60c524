//! The checkpoint on disk: its records and their mark in sled, with the large values beside it.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use prost::Message;

use super::generations::{Edits, Generations};
use super::values::{Values, pointed_at};
use crate::disk::{Change, Fault, Snapshot, checksum_of, hash};
use crate::pb::{CheckpointMeta, Record};

/// No record has an empty key.
const MARK: &[u8] = b"";

pub struct State {
    folder: PathBuf,
    generations: Generations,
    values: Values,
    meta: CheckpointMeta,
    records: usize,
}

impl State {
    /// Opens and reads the checkpoint. A folder that has none gets an empty one at `founding`, if
    /// that is given.
    pub fn open(
        folder: &Path,
        founding: Option<CheckpointMeta>,
    ) -> Result<(Self, Snapshot), Fault> {
        let generations = match (Generations::open(folder)?, founding) {
            (Some(generations), _) => generations,
            (None, Some(meta)) => Generations::create(folder, [edit_of(&meta)].into())?,
            (None, None) => return Err(Fault::Damaged("the checkpoint is gone".into())),
        };
        let meta = generations.get(MARK)?.and_then(|bytes| CheckpointMeta::decode(&*bytes).ok());
        let meta = meta.ok_or(Fault::Damaged("the checkpoint has lost its index".into()))?;
        let values = Values::open(folder)?;
        let mut state = Self { folder: folder.into(), generations, values, meta, records: 0 };
        let (snapshot, files) = state.read()?;
        state.records = snapshot.records.len();
        state.values.keep_only(files)?;
        Ok((state, snapshot))
    }

    pub fn install(&mut self, snapshot: &Snapshot) -> Result<(), Fault> {
        let (mut all, mut files) = (Edits::from([edit_of(&snapshot.meta)]), HashSet::new());
        for Record { key, value } in &snapshot.records {
            let (stored, _) = self.values.store(key, value)?;
            files.extend(pointed_at(&stored));
            all.insert(key[..].into(), Some(stored));
        }
        self.values.sync()?;
        self.generations = Generations::create(&self.folder, all)?;
        (self.meta, self.records) = (snapshot.meta.clone(), snapshot.records.len());
        self.values.keep_only(files)
    }

    /// Applies the changes and the mark in one atomic step, and returns the mark with its checksum.
    pub fn save(
        &mut self,
        mut meta: CheckpointMeta,
        changes: Vec<Change>,
    ) -> Result<CheckpointMeta, Fault> {
        let (mut edits, mut stale) = (Edits::new(), Vec::new());
        meta.checksum = self.meta.checksum;
        for (key, value) in BTreeMap::from_iter(changes) {
            let old = self.generations.get(&key)?;
            let old_file = old.as_deref().and_then(pointed_at);
            let old = old_file.or_else(|| old.map(|old| hash(&key, &old)));
            let (stored, new) = value.map(|it| self.values.store(&key, &it)).transpose()?.unzip();
            if old == new {
                continue;
            }
            meta.checksum =
                meta.checksum.wrapping_sub(old.unwrap_or(0)).wrapping_add(new.unwrap_or(0));
            stale.extend(old_file);
            self.records = self.records + usize::from(new.is_some()) - usize::from(old.is_some());
            edits.insert(key.into(), stored);
        }
        edits.extend([edit_of(&meta)]);
        self.values.sync()?;
        self.generations.commit(edits, self.records)?;
        self.meta = meta.clone();
        stale.into_iter().try_for_each(|hash| self.values.remove(hash))?;
        Ok(meta)
    }

    /// Reads the whole checkpoint, and refuses one that does not match its checksum.
    pub fn export(&self) -> Result<Snapshot, Fault> {
        Ok(self.read()?.0)
    }

    /// Also gives the hashes of the values that have files.
    fn read(&self) -> Result<(Snapshot, HashSet<u64>), Fault> {
        let (mut records, mut files) = (Vec::new(), HashSet::new());
        for pair in self.generations.pairs() {
            let (key, stored) = pair?;
            if key != MARK {
                files.extend(pointed_at(&stored));
                records.push(Record { key: key.to_vec(), value: self.values.load(&stored)? });
            }
        }
        records.sort_by(|a, b| a.key.cmp(&b.key));
        if checksum_of(&records) != self.meta.checksum {
            return Err(Fault::Damaged("the checkpoint does not match its checksum".into()));
        }
        Ok((Snapshot { meta: self.meta.clone(), records }, files))
    }
}

fn edit_of(meta: &CheckpointMeta) -> (sled::IVec, Option<sled::IVec>) {
    (MARK.into(), Some(meta.encode_to_vec().into()))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::super::files::{files_in, size_of};
    use super::super::generations::SLACK_BYTES;
    use super::*;

    fn open(folder: &Path) -> State {
        State::open(folder, Some(CheckpointMeta::default())).unwrap().0
    }

    /// sled's lock can outlive it, so a restart is played on a copy.
    fn restart(folder: &Path) -> (tempfile::TempDir, Result<Snapshot, Fault>) {
        let copy = tempfile::tempdir().unwrap();
        let mut command = std::process::Command::new("cp");
        assert!(
            command.arg("-R").arg(folder.join(".")).arg(copy.path()).status().unwrap().success()
        );
        let opened = State::open(copy.path(), None).map(|(_, snapshot)| snapshot);
        (copy, opened)
    }

    fn pairs(snapshot: Snapshot) -> Vec<Change> {
        snapshot.records.into_iter().map(|it| (it.key, Some(it.value))).collect()
    }

    #[test]
    fn values_of_any_size_come_back_and_only_live_ones_keep_a_file() {
        let folder = tempfile::tempdir().unwrap();
        let files = |folder: &Path| files_in(&folder.join("values")).unwrap();
        let mut state = open(folder.path());
        let values = [vec![], vec![0; 9], vec![1; 100], vec![2; 100_000], vec![3; 100_000]];
        let mut all: Vec<Change> = (1..).map(|key| vec![key]).zip(values.map(Some)).collect();
        for _ in 0..2 {
            state.save(CheckpointMeta::default(), all.clone()).unwrap();
            assert_eq!(pairs(state.export().unwrap()), all);
        }
        let (gone, _) = all.pop().unwrap();
        all[3].1 = Some(vec![4; 100_000]);
        state.save(CheckpointMeta::default(), vec![all[3].clone(), (gone, None)]).unwrap();
        assert_eq!(files(folder.path()).len(), 2);

        let other = tempfile::tempdir().unwrap();
        let mut follower = open(other.path());
        follower.save(CheckpointMeta::default(), vec![(vec![9], Some(vec![9; 100_000]))]).unwrap();
        follower.install(&state.export().unwrap()).unwrap();
        assert_eq!(files(other.path()).len(), 2);
        fs::write(other.path().join("values/0123456789abcdef"), "cut short").unwrap();
        let (copy, opened) = restart(other.path());
        assert_eq!((pairs(opened.unwrap()), files(copy.path()).len()), (all, 2));

        let file = files(folder.path()).remove(0);
        fs::write(&file, "damaged").unwrap();
        assert!(matches!(restart(folder.path()).1, Err(Fault::Damaged(_))));
        fs::remove_file(file).unwrap();
        assert!(matches!(restart(folder.path()).1, Err(Fault::Damaged(_))));
    }

    #[test]
    fn a_checkpoint_that_changes_most_records_keeps_the_others() {
        let folder = tempfile::tempdir().unwrap();
        let mut state = open(folder.path());
        let change =
            |key: u16, value: Option<u8>| (key.to_be_bytes().into(), value.map(|it| vec![it]));
        state
            .save(CheckpointMeta::default(), (0..6000).map(|key| change(key, Some(1))).collect())
            .unwrap();
        let later = (1000..7000).map(|key| change(key, (key >= 2000).then_some(2)));
        state
            .save(CheckpointMeta { index: 5, ..CheckpointMeta::default() }, later.collect())
            .unwrap();
        assert!(folder.path().join("state-3").exists(), "each went into a fresh copy");
        let snapshot = restart(folder.path()).1.unwrap();
        assert_eq!(snapshot.meta.index, 5);
        let kept = (0..1000).map(|key| change(key, Some(1)));
        assert!(kept.chain((2000..7000).map(|key| change(key, Some(2)))).eq(pairs(snapshot)));
    }

    /// When sled hoards space depends on its threads, so a file of that size stands in.
    #[test]
    fn space_that_sled_keeps_is_given_back_by_the_next_checkpoint() {
        let folder = tempfile::tempdir().unwrap();
        let mut state = open(folder.path());
        let changes = [1, 2].map(|key| (vec![key], Some(vec![key; 100])));
        state.save(CheckpointMeta::default(), changes[..1].into()).unwrap();
        let hoard = fs::File::create(folder.path().join("state-0/hoard")).unwrap();
        hoard.set_len(2 * SLACK_BYTES).unwrap();
        state.save(CheckpointMeta::default(), changes[1..].into()).unwrap();
        assert!(size_of(folder.path()).unwrap() < SLACK_BYTES / 4);
        assert_eq!(pairs(restart(folder.path()).1.unwrap()), changes);
    }
}
