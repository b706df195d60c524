//! The checkpoint on disk: its records and their mark in sled, with the large values beside it.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use prost::Message;

use super::generation::{Generation, Pair, remove_all_but};
use super::values::{Values, pointed_at};
use crate::disk::{Change, Fault, Snapshot, checksum_of, hash};
use crate::pb::{Mark, Record};

/// No record has an empty key. The mark shares their tree, as a batch is atomic only within one.
const MARK: &[u8] = b"";
/// sled can keep many times its data on disk. It is copied afresh once it has grown to twice its
/// last copy and this much more, which bounds its size at a fixed cost for each byte written.
const SLACK_BYTES: u64 = 32 << 20;
/// sled frees nothing until a batch ends, and a batch takes many times its size. So this many
/// changes, if they are also a quarter of the records, go into a fresh copy instead.
const LARGE_BATCH: usize = 4096;

/// What sled should hold under some keys.
type Edits = BTreeMap<sled::IVec, Option<sled::IVec>>;

pub struct State {
    folder: PathBuf,
    generation: Generation,
    values: Values,
    mark: Mark,
    records: usize,
    /// The size of the generation when this process wrote it, or 0.
    fresh_bytes: u64,
}

impl State {
    /// Opens and reads the latest checkpoint, or starts an empty one at `founding`.
    pub fn open(folder: &Path, founding: Mark) -> Result<(Self, Snapshot), Fault> {
        let empty = [Ok((MARK.into(), founding.encode_to_vec().into()))];
        let generation = Generation::latest(folder)?;
        let generation = generation.map_or_else(|| Generation::create(folder, 0, empty), Ok)?;
        let mark = generation.db.get(MARK)?.and_then(|bytes| Mark::decode(&*bytes).ok());
        let mark = mark.ok_or(Fault::Damaged("the checkpoint has lost its index".into()))?;
        let values = Values::open(folder)?;
        let mut state =
            Self { folder: folder.into(), generation, values, mark, records: 0, fresh_bytes: 0 };
        let (snapshot, files) = state.read()?;
        state.records = snapshot.records.len();
        state.values.keep_only(files)?;
        Ok((state, snapshot))
    }

    pub fn install(&mut self, snapshot: &Snapshot) -> Result<(), Fault> {
        let mut pairs = vec![(MARK.into(), snapshot.mark.encode_to_vec().into())];
        let mut files = HashSet::new();
        for Record { key, value } in &snapshot.records {
            let (stored, _) = self.values.store(key, value)?;
            files.extend(pointed_at(&stored));
            pairs.push((key[..].into(), stored));
        }
        self.values.sync()?;
        self.begin_generation(pairs.into_iter().map(Ok))?;
        (self.mark, self.records) = (snapshot.mark.clone(), snapshot.records.len());
        self.values.keep_only(files)
    }

    fn begin_generation(&mut self, pairs: impl Iterator<Item = Pair>) -> Result<(), Fault> {
        self.generation = Generation::create(&self.folder, self.generation.number + 1, pairs)?;
        self.fresh_bytes = self.generation.bytes()?;
        Ok(remove_all_but(&self.folder, Some(self.generation.number))?)
    }

    /// Applies the changes and the mark in one atomic step, and returns the mark with its checksum.
    pub fn save(&mut self, mut mark: Mark, changes: Vec<Change>) -> Result<Mark, Fault> {
        let (mut edits, mut stale) = (Edits::new(), Vec::new());
        mark.checksum = self.mark.checksum;
        for (key, value) in BTreeMap::from_iter(changes) {
            let old = self.generation.db.get(&key)?;
            let old_file = old.as_deref().and_then(pointed_at);
            let old = old_file.or_else(|| old.map(|old| hash(&key, &old)));
            let (stored, new) = value.map(|it| self.values.store(&key, &it)).transpose()?.unzip();
            if old == new {
                continue;
            }
            mark.checksum =
                mark.checksum.wrapping_sub(old.unwrap_or(0)).wrapping_add(new.unwrap_or(0));
            stale.extend(old_file);
            self.records = self.records + usize::from(new.is_some()) - usize::from(old.is_some());
            edits.insert(key.into(), stored);
        }
        edits.insert(MARK.into(), Some(mark.encode_to_vec().into()));
        self.values.sync()?;
        self.apply(edits)?;
        self.mark = mark.clone();
        stale.into_iter().try_for_each(|hash| self.values.remove(hash))?;
        Ok(mark)
    }

    fn apply(&mut self, edits: Edits) -> Result<(), Fault> {
        let is_large = edits.len() >= LARGE_BATCH.max(self.records / 4);
        if is_large || self.generation.bytes()? > 2 * self.fresh_bytes + SLACK_BYTES {
            let is_kept = |pair: &Pair| !matches!(pair, Ok((key, _)) if edits.contains_key(key));
            let new = edits.iter().filter_map(|(key, it)| Some(Ok((key.clone(), it.clone()?))));
            return self.begin_generation(self.generation.db.iter().filter(is_kept).chain(new));
        }
        let mut batch = sled::Batch::default();
        for (key, stored) in edits {
            match stored {
                Some(stored) => batch.insert(key, stored),
                None => batch.remove(key),
            }
        }
        self.generation.db.apply_batch(batch)?;
        self.generation.sync()
    }

    /// Reads the whole checkpoint, and refuses one that does not match its checksum.
    pub fn export(&self) -> Result<Snapshot, Fault> {
        Ok(self.read()?.0)
    }

    /// Also gives the hashes of the values that have files.
    fn read(&self) -> Result<(Snapshot, HashSet<u64>), Fault> {
        let (mut records, mut files) = (Vec::new(), HashSet::new());
        for pair in self.generation.db.range::<&[u8], _>(&[0][..]..) {
            let (key, stored) = pair?;
            files.extend(pointed_at(&stored));
            records.push(Record { key: key.to_vec(), value: self.values.load(&stored)? });
        }
        if checksum_of(&records) != self.mark.checksum {
            return Err(Fault::Damaged("the checkpoint does not match its checksum".into()));
        }
        Ok((Snapshot { mark: self.mark.clone(), records }, files))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::super::{files_in, size_of};
    use super::*;

    fn open(folder: &Path) -> State {
        State::open(folder, Mark::default()).unwrap().0
    }

    /// sled's lock can outlive it, so a restart is played on a copy.
    fn restart(folder: &Path) -> (tempfile::TempDir, Result<Snapshot, Fault>) {
        let copy = tempfile::tempdir().unwrap();
        let mut command = std::process::Command::new("cp");
        assert!(
            command.arg("-R").arg(folder.join(".")).arg(copy.path()).status().unwrap().success()
        );
        let opened = State::open(copy.path(), Mark::default()).map(|(_, snapshot)| snapshot);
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
            state.save(Mark::default(), all.clone()).unwrap();
            assert_eq!(pairs(state.export().unwrap()), all);
        }
        let (gone, _) = all.pop().unwrap();
        all[3].1 = Some(vec![4; 100_000]);
        state.save(Mark::default(), vec![all[3].clone(), (gone, None)]).unwrap();
        assert_eq!(files(folder.path()).len(), 2);

        let other = tempfile::tempdir().unwrap();
        let mut follower = open(other.path());
        follower.save(Mark::default(), vec![(vec![9], Some(vec![9; 100_000]))]).unwrap();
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
        state.save(Mark::default(), (0..6000).map(|key| change(key, Some(1))).collect()).unwrap();
        let later = (1000..7000).map(|key| change(key, (key >= 2000).then_some(2)));
        state.save(Mark { index: 5, ..Mark::default() }, later.collect()).unwrap();
        assert_eq!(state.generation.number, 2);
        let snapshot = restart(folder.path()).1.unwrap();
        assert_eq!(snapshot.mark.index, 5);
        let kept = (0..1000).map(|key| change(key, Some(1)));
        assert!(kept.chain((2000..7000).map(|key| change(key, Some(2)))).eq(pairs(snapshot)));
    }

    /// When sled hoards space depends on its threads, so a file of that size stands in.
    #[test]
    fn space_that_sled_keeps_is_given_back_by_the_next_checkpoint() {
        let folder = tempfile::tempdir().unwrap();
        let mut state = open(folder.path());
        let changes = [1, 2].map(|key| (vec![key], Some(vec![key; 100])));
        state.save(Mark::default(), changes[..1].into()).unwrap();
        assert_eq!(state.generation.number, 0);
        let hoard = fs::File::create(folder.path().join("state-0/hoard")).unwrap();
        hoard.set_len(SLACK_BYTES).unwrap();
        state.save(Mark::default(), changes[1..].into()).unwrap();
        assert!(size_of(folder.path()).unwrap() < SLACK_BYTES / 4);
        assert_eq!(pairs(restart(folder.path()).1.unwrap()), changes);
    }
}
