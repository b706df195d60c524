//! Values that are remembered until a time, and never dropped before it.
//!
//! They come by the hundred thousand each second, so they are packed end to end in pages. A page
//! holds memos of one expiry, and is saved and dropped whole. In it, a memo is a varint length and
//! that many bytes: the two halves of the key, little-endian, and then the value.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use allot_auction::widened;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::record::{BadRecord, Change, Key, Kind};

const PAGE_BYTES: usize = 1 << 20;
const KEY_BYTES: usize = 16;
/// Many small tables, so that no single growth stalls the replica.
const TABLES: usize = 64;

pub type MemoKey = (u64, u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageId {
    pub until: i64,
    pub number: u64,
}

#[derive(Debug, Default)]
struct Page {
    id: PageId,
    bytes: Vec<u8>,
    unsaved: bool,
}

/// Where a memo begins. It has part of the key's hash in place of the key, which halves its size.
#[derive(Clone, Copy, Debug)]
struct Place {
    hash: u32,
    shelf: u32,
    offset: u32,
}

impl Place {
    fn read(self, shelves: &[Page]) -> Option<(MemoKey, &[u8])> {
        take(&mut &shelves[self.shelf as usize].bytes[self.offset as usize..])
    }
}

#[derive(Debug)]
pub struct Memos {
    hasher: RandomState,
    tables: Vec<HashTable<Place>>,
    len: usize,
    /// Each page's position in `shelves`.
    pages: BTreeMap<PageId, u32>,
    shelves: Vec<Page>,
    empty_shelves: Vec<u32>,
    /// The pages that have gone since the last checkpoint.
    dropped: Vec<PageId>,
}

impl Default for Memos {
    fn default() -> Self {
        let (hasher, len, pages, shelves, empty_shelves, dropped) = Default::default();
        let tables = vec![HashTable::new(); TABLES];
        Self { hasher, tables, len, pages, shelves, empty_shelves, dropped }
    }
}

/// Takes the first memo off the bytes of a page.
fn take<'a>(bytes: &mut &'a [u8]) -> Option<(MemoKey, &'a [u8])> {
    let length = prost::decode_length_delimiter(&mut *bytes).ok()?;
    let (high, rest) = bytes.split_off(..length)?.split_first_chunk()?;
    let (low, value) = rest.split_first_chunk()?;
    Some(((u64::from_le_bytes(*high), u64::from_le_bytes(*low)), value))
}

impl Memos {
    pub fn len(&self) -> usize {
        self.len
    }

    /// What its pages hold, which includes the memos that were replaced.
    pub fn bytes(&self) -> usize {
        self.shelves.iter().map(|page| page.bytes.len()).sum()
    }

    /// A key's table, and its hash there.
    fn locate(&self, key: MemoKey) -> (usize, u32) {
        let hash = self.hasher.hash_one(key);
        ((hash >> 32) as usize % TABLES, hash as u32)
    }

    fn find(&self, key: MemoKey) -> Option<Place> {
        let (table, hash) = self.locate(key);
        let has_key = |it: &Place| it.read(&self.shelves).is_some_and(|memo| memo.0 == key);
        self.tables[table].find(widened(hash), |it| it.hash == hash && has_key(it)).copied()
    }

    pub fn get(&self, key: MemoKey) -> Option<&[u8]> {
        Some(self.find(key)?.read(&self.shelves)?.1)
    }

    /// Remembers a value through the second `until`. One that replaces another keeps its time.
    pub fn put(&mut self, key: MemoKey, value: &[u8], until: i64) {
        let old = self.find(key);
        let until = old.map_or(until, |old| self.shelves[old.shelf as usize].id.until);
        let length = KEY_BYTES + value.len();
        let size = prost::length_delimiter_len(length) + length;
        let shelf = self.page_with_room(until, size);
        let Page { bytes, unsaved, .. } = &mut self.shelves[shelf as usize];
        let offset = bytes.len();
        bytes.reserve_exact((offset + size).next_power_of_two() - offset);
        prost::encode_length_delimiter(length, bytes).expect("a Vec grows");
        bytes.extend_from_slice([key.0, key.1].map(u64::to_le_bytes).as_flattened());
        bytes.extend_from_slice(value);
        *unsaved = true;
        self.index(key, old, shelf, offset);
    }

    fn index(&mut self, key: MemoKey, old: Option<Place>, shelf: u32, offset: usize) {
        if let Some(old) = old {
            self.unindex(key, old.shelf, old.offset as usize);
        }
        let (table, hash) = self.locate(key);
        let place = Place { hash, shelf, offset: offset as u32 };
        self.tables[table].insert_unique(widened(hash), place, |it| widened(it.hash));
        self.len += 1;
    }

    fn unindex(&mut self, key: MemoKey, shelf: u32, offset: usize) {
        let (table, hash) = self.locate(key);
        let is_it = |it: &Place| (it.shelf, it.offset as usize) == (shelf, offset);
        if let Ok(entry) = self.tables[table].find_entry(widened(hash), is_it) {
            entry.remove();
            self.len -= 1;
        }
    }

    fn page_with_room(&mut self, until: i64, size: usize) -> u32 {
        let last = self.pages.range(..=PageId { until, number: u64::MAX }).next_back();
        match last.filter(|(id, _)| id.until == until) {
            Some((_, &at)) if self.shelves[at as usize].bytes.len() + size <= PAGE_BYTES => at,
            last => {
                let id = PageId { until, number: last.map_or(0, |(id, _)| id.number + 1) };
                // A second that has filled one page is likely to fill the next.
                let bytes = Vec::with_capacity(if id.number > 0 { PAGE_BYTES } else { 0 });
                self.shelve(Page { id, bytes, unsaved: true })
            }
        }
    }

    fn shelve(&mut self, page: Page) -> u32 {
        let shelf = self.empty_shelves.pop().unwrap_or_else(|| {
            self.shelves.push(Page::default());
            self.shelves.len() as u32 - 1
        });
        self.pages.insert(page.id, shelf);
        self.shelves[shelf as usize] = page;
        shelf
    }

    pub fn forget(&mut self, now: i64) {
        while let Some(page) = self.pages.first_entry().filter(|page| page.key().until < now) {
            let shelf = page.remove();
            let page = std::mem::take(&mut self.shelves[shelf as usize]);
            let (mut rest, mut offset) = (&page.bytes[..], 0);
            while let Some((key, _)) = take(&mut rest) {
                self.unindex(key, shelf, offset);
                offset = page.bytes.len() - rest.len();
            }
            self.empty_shelves.push(shelf);
            self.dropped.push(page.id);
        }
    }

    pub fn save(&mut self, kind: Kind, changes: &mut Vec<Change>) {
        changes.extend(self.dropped.drain(..).map(|id| (Key::of_memos(kind, id).bytes(), None)));
        for page in &mut self.shelves {
            if std::mem::take(&mut page.unsaved) {
                changes.push((Key::of_memos(kind, page.id).bytes(), Some(page.bytes.clone())));
            }
        }
    }

    /// Pages must come in order, since a memo that replaces another follows it.
    pub fn load(&mut self, id: PageId, page: &[u8]) -> Result<(), BadRecord> {
        let (shelf, mut rest) =
            (self.shelve(Page { id, bytes: page.into(), unsaved: false }), page);
        while !rest.is_empty() {
            let offset = page.len() - rest.len();
            let (key, _) = take(&mut rest).ok_or(BadRecord::Memos)?;
            self.index(key, self.find(key), shelf, offset);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memos_last_their_time_through_replacements_and_restarts() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut memos, mut disk) = (Memos::default(), BTreeMap::new());
        let mut model = BTreeMap::<MemoKey, (Vec<u8>, i64)>::new();
        for now in 0..40 {
            memos.forget(now);
            model.retain(|_, (_, until)| *until >= now);
            // Enough for more than ten pages in some seconds.
            for _ in 0..random.usize(..300) {
                let (key, until) = ((7, random.u64(..900) << 9), now + random.i64(0..2));
                let value = vec![random.u8(..); [0, 40, 400_000][random.usize(..3)]];
                memos.put(key, &value, until);
                model.entry(key).or_insert((Vec::new(), until)).0 = value;
            }
            if random.bool() {
                let mut changes = Vec::new();
                memos.save(Kind::Plans, &mut changes);
                disk.extend(changes);
                disk.retain(|_, page| page.is_some());
                memos = Memos::default();
                for (key, page) in &disk {
                    let id = Key::parse(key).unwrap().page().unwrap();
                    memos.load(id, page.as_ref().unwrap()).unwrap();
                }
            }
            assert_eq!(memos.len(), model.len());
            assert!(model.iter().all(|(key, (value, _))| memos.get(*key) == Some(value)));
        }
    }

    #[test]
    fn a_page_that_is_cut_short_is_refused() {
        assert!(Memos::default().load(PageId::default(), &[20, 1, 2, 3]).is_err());
    }
}
