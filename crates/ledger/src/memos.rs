//! Values that are remembered until a time, and never dropped before it.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;

use allot_wire::Partition;
use allot_wire::pb::{StoredMemo, StoredMemos};
use foldhash::HashMap;
use prost::Message;

use crate::record::{Change, Key, Kind};

/// sled is too slow for a key each, and wasteful with large values.
const MEMOS_PER_PAGE: usize = 64;
/// Many small maps, so that no single growth stalls the replica.
const MAPS: usize = 256;

pub type MemoKey = (u64, u64);
type Memo = (PageId, Box<[u8]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageId {
    pub until: i64,
    pub partition: Partition,
    pub number: u32,
}

/// Values are kept encoded, which is a fraction of their size as structs.
#[derive(Debug)]
pub struct Memos<T> {
    maps: Vec<HashMap<MemoKey, Memo>>,
    len: usize,
    pages: BTreeMap<PageId, Vec<MemoKey>>,
    unsaved: BTreeSet<PageId>,
    value: PhantomData<T>,
}

impl<T> Default for Memos<T> {
    fn default() -> Self {
        Self {
            maps: vec![HashMap::default(); MAPS],
            len: 0,
            pages: BTreeMap::new(),
            unsaved: BTreeSet::new(),
            value: PhantomData,
        }
    }
}

fn map_of(key: MemoKey) -> usize {
    key.1 as usize % MAPS
}

impl<T: Message + Default> Memos<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: MemoKey) -> Option<T> {
        let (_, bytes) = self.maps[map_of(key)].get(&key)?;
        Some(T::decode(&**bytes).expect("a memo is decoded as it was encoded"))
    }

    /// Remembers a value through the second `until`. One that replaces another keeps its time.
    pub fn put(&mut self, key: MemoKey, value: &T, partition: Partition, until: i64) {
        let bytes = value.encode_to_vec().into_boxed_slice();
        let page = match self.maps[map_of(key)].entry(key) {
            Entry::Occupied(mut memo) => {
                memo.get_mut().1 = bytes;
                memo.get().0
            }
            Entry::Vacant(memo) => {
                let page = |number| PageId { until, partition, number };
                let last = self.pages.range(page(0)..=page(u32::MAX)).next_back();
                let full = |keys: &Vec<_>| u32::from(keys.len() >= MEMOS_PER_PAGE);
                let page = page(last.map_or(0, |(id, keys)| id.number + full(keys)));
                self.pages.entry(page).or_default().push(key);
                self.len += 1;
                memo.insert((page, bytes)).0
            }
        };
        self.unsaved.insert(page);
    }

    pub fn forget(&mut self, now: i64) {
        while let Some(page) = self.pages.first_entry().filter(|page| page.key().until < now) {
            let (id, keys) = page.remove_entry();
            self.len -= keys.len();
            keys.iter().for_each(|key| drop(self.maps[map_of(*key)].remove(key)));
            self.unsaved.insert(id);
        }
    }

    pub fn save(&mut self, kind: Kind, changes: &mut Vec<Change>) {
        for id in std::mem::take(&mut self.unsaved) {
            let stored = |&key @ (high, low): &MemoKey| StoredMemo {
                high,
                low,
                value: self.maps[map_of(key)][&key].1.to_vec(),
            };
            let page = self.pages.get(&id);
            let page = page.map(|keys| StoredMemos { memos: keys.iter().map(stored).collect() });
            changes.push(Key::of_memos(kind, id).with(page.as_ref()));
        }
    }

    pub fn load(&mut self, id: PageId, page: StoredMemos) {
        for StoredMemo { high, low, value } in page.memos {
            self.pages.entry(id).or_default().push((high, low));
            self.maps[map_of((high, low))].insert((high, low), (id, value.into()));
            self.len += 1;
        }
    }
}
