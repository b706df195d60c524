//! Values that are remembered until a time, and never dropped before it.
//!
//! They come by the hundred thousand each second, so they are packed end to end in pages. A page
//! holds entries of one expiry, and is saved and dropped whole. In it, an entry is a varint length and
//! that many bytes: the two halves of the key, little-endian, and then the value.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use allot_auction::widen_hash;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

const PAGE_BYTES: usize = 1 << 20;
const KEY_BYTES: usize = 16;
/// Many small tables, so that no single growth stalls the replica.
const TABLES: usize = 64;

pub type MapKey = (u64, u64);

#[derive(Debug, thiserror::Error)]
#[error("a page of request ids does not decode")]
pub struct BadPage;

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

/// Where an entry begins. It has part of the key's hash in place of the key, which halves its size.
#[derive(Clone, Copy, Debug)]
struct Place {
    hash: u32,
    position: u32,
    offset: u32,
}

impl Place {
    fn read(self, pages: &[Page]) -> Option<(MapKey, &[u8])> {
        take(&mut &pages[self.position as usize].bytes[self.offset as usize..])
    }
}

#[derive(Debug)]
pub struct ExpiringMap {
    hasher: RandomState,
    tables: Vec<HashTable<Place>>,
    len: usize,
    /// Each page's position in `pages`.
    positions: BTreeMap<PageId, u32>,
    pages: Vec<Page>,
    free_positions: Vec<u32>,
    /// The pages that have gone since the last checkpoint.
    dropped: Vec<PageId>,
}

impl Default for ExpiringMap {
    fn default() -> Self {
        let (hasher, len, positions, pages, free_positions, dropped) = Default::default();
        let tables = vec![HashTable::new(); TABLES];
        Self { hasher, tables, len, positions, pages, free_positions, dropped }
    }
}

/// Takes the first entry off the bytes of a page.
fn take<'a>(bytes: &mut &'a [u8]) -> Option<(MapKey, &'a [u8])> {
    let length = prost::decode_length_delimiter(&mut *bytes).ok()?;
    let (high, rest) = bytes.split_off(..length)?.split_first_chunk()?;
    let (low, value) = rest.split_first_chunk()?;
    Some(((u64::from_le_bytes(*high), u64::from_le_bytes(*low)), value))
}

impl ExpiringMap {
    pub fn len(&self) -> usize {
        self.len
    }

    /// What its pages hold, which includes the entries that were replaced.
    pub fn bytes(&self) -> usize {
        self.pages.iter().map(|page| page.bytes.len()).sum()
    }

    /// A key's table, and its hash there.
    fn locate(&self, key: MapKey) -> (usize, u32) {
        let hash = self.hasher.hash_one(key);
        ((hash >> 32) as usize % TABLES, hash as u32)
    }

    fn find(&self, key: MapKey) -> Option<Place> {
        let (table, hash) = self.locate(key);
        let has_key = |it: &Place| it.read(&self.pages).is_some_and(|entry| entry.0 == key);
        self.tables[table].find(widen_hash(hash), |it| it.hash == hash && has_key(it)).copied()
    }

    pub fn get(&self, key: MapKey) -> Option<&[u8]> {
        Some(self.find(key)?.read(&self.pages)?.1)
    }

    /// Remembers a value through the second `until`. One that replaces another keeps its time.
    pub fn put(&mut self, key: MapKey, value: &[u8], until: i64) {
        let old = self.find(key);
        self.write(key, old, value, old.map_or(until, |old| self.until(old)));
    }

    /// The same, but one that replaces another gets the later of their times.
    pub fn put_at_least(&mut self, key: MapKey, value: &[u8], until: i64) {
        let old = self.find(key);
        self.write(key, old, value, old.map_or(until, |old| self.until(old).max(until)));
    }

    /// Each entry with its time. One that has been replaced comes before its replacement.
    pub fn entries(&self) -> impl Iterator<Item = (MapKey, &[u8], i64)> {
        self.positions.iter().flat_map(|(id, position)| {
            let mut rest = &self.pages[*position as usize].bytes[..];
            std::iter::from_fn(move || take(&mut rest)).map(|(key, value)| (key, value, id.until))
        })
    }

    fn until(&self, place: Place) -> i64 {
        self.pages[place.position as usize].id.until
    }

    fn write(&mut self, key: MapKey, old: Option<Place>, value: &[u8], until: i64) {
        let length = KEY_BYTES + value.len();
        let size = prost::length_delimiter_len(length) + length;
        let position = self.page_with_room(until, size);
        let Page { bytes, unsaved, .. } = &mut self.pages[position as usize];
        let offset = bytes.len();
        bytes.reserve_exact((offset + size).next_power_of_two() - offset);
        prost::encode_length_delimiter(length, bytes).expect("a Vec grows");
        bytes.extend_from_slice([key.0, key.1].map(u64::to_le_bytes).as_flattened());
        bytes.extend_from_slice(value);
        *unsaved = true;
        self.index(key, old, position, offset);
    }

    fn index(&mut self, key: MapKey, old: Option<Place>, position: u32, offset: usize) {
        if let Some(old) = old {
            self.unindex(key, old.position, old.offset as usize);
        }
        let (table, hash) = self.locate(key);
        let place = Place { hash, position, offset: offset as u32 };
        self.tables[table].insert_unique(widen_hash(hash), place, |it| widen_hash(it.hash));
        self.len += 1;
    }

    fn unindex(&mut self, key: MapKey, position: u32, offset: usize) {
        let (table, hash) = self.locate(key);
        let is_it = |it: &Place| (it.position, it.offset as usize) == (position, offset);
        if let Ok(entry) = self.tables[table].find_entry(widen_hash(hash), is_it) {
            entry.remove();
            self.len -= 1;
        }
    }

    fn page_with_room(&mut self, until: i64, size: usize) -> u32 {
        let last = self.positions.range(..=PageId { until, number: u64::MAX }).next_back();
        match last.filter(|(id, _)| id.until == until) {
            Some((_, &at)) if self.pages[at as usize].bytes.len() + size <= PAGE_BYTES => at,
            last => {
                let id = PageId { until, number: last.map_or(0, |(id, _)| id.number + 1) };
                // A second that has filled one page is likely to fill the next.
                let bytes = Vec::with_capacity(if id.number > 0 { PAGE_BYTES } else { 0 });
                self.add_page(Page { id, bytes, unsaved: true })
            }
        }
    }

    fn add_page(&mut self, page: Page) -> u32 {
        let position = self.free_positions.pop().unwrap_or_else(|| {
            self.pages.push(Page::default());
            self.pages.len() as u32 - 1
        });
        self.positions.insert(page.id, position);
        self.pages[position as usize] = page;
        position
    }

    pub fn expire(&mut self, now: i64) {
        while let Some(page) = self.positions.first_entry().filter(|page| page.key().until < now) {
            let position = page.remove();
            let page = std::mem::take(&mut self.pages[position as usize]);
            let (mut rest, mut offset) = (&page.bytes[..], 0);
            while let Some((key, _)) = take(&mut rest) {
                self.unindex(key, position, offset);
                offset = page.bytes.len() - rest.len();
            }
            self.free_positions.push(position);
            self.dropped.push(page.id);
        }
    }

    /// The pages that have changed since the last call. One that has been dropped is `None`.
    pub fn take_unsaved(&mut self) -> impl Iterator<Item = (PageId, Option<Vec<u8>>)> {
        let changed = self.pages.iter_mut().filter_map(|page| {
            std::mem::take(&mut page.unsaved).then(|| (page.id, Some(page.bytes.clone())))
        });
        self.dropped.drain(..).map(|id| (id, None)).chain(changed)
    }

    /// Pages must come in order, since an entry that replaces another follows it.
    pub fn load(&mut self, id: PageId, page: &[u8]) -> Result<(), BadPage> {
        let (position, mut rest) =
            (self.add_page(Page { id, bytes: page.into(), unsaved: false }), page);
        while !rest.is_empty() {
            let offset = page.len() - rest.len();
            let (key, _) = take(&mut rest).ok_or(BadPage)?;
            self.index(key, self.find(key), position, offset);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_last_their_time_through_replacements_and_restarts() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut map, mut disk) = (ExpiringMap::default(), BTreeMap::new());
        let mut model = BTreeMap::<MapKey, (Vec<u8>, i64)>::new();
        for now in 0..40 {
            map.expire(now);
            model.retain(|_, (_, until)| *until >= now);
            // Enough for more than ten pages in some seconds.
            for _ in 0..random.usize(..300) {
                let (key, until) = ((7, random.u64(..900) << 9), now + random.i64(0..2));
                let value = vec![random.u8(..); [0, 40, 400_000][random.usize(..3)]];
                map.put(key, &value, until);
                model.entry(key).or_insert((Vec::new(), until)).0 = value;
            }
            if random.bool() {
                disk.extend(map.take_unsaved());
                disk.retain(|_, page| page.is_some());
                map = ExpiringMap::default();
                for (&id, page) in &disk {
                    map.load(id, page.as_ref().unwrap()).unwrap();
                }
            }
            assert_eq!(map.len(), model.len());
            assert!(model.iter().all(|(key, (value, _))| map.get(*key) == Some(value)));
        }
    }

    #[test]
    fn a_page_that_is_cut_short_is_refused() {
        assert!(ExpiringMap::default().load(PageId::default(), &[20, 1, 2, 3]).is_err());
    }
}
