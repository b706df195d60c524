//! One breakdown of one day: figures by a key.

use std::collections::BTreeSet;

use allot_auction::Micros;
use foldhash::HashMap;

use crate::state::account::Figures;

/// The rows of one record.
pub const PAGE_ROWS: usize = 128;
/// Up to this many rows are searched without an index. A day's hours are fewer.
const SEARCHED: usize = 32;

/// There may be one for each bid and day, and most have no event. So it keeps the rest apart.
#[derive(Debug)]
pub struct Row {
    pub key: u64,
    placements: u64,
    billed: Micros,
    rest: Option<Box<Figures>>,
}

impl Row {
    pub fn figures(&self) -> Figures {
        let Self { placements, billed, .. } = *self;
        Figures { placements, billed, ..self.rest.as_deref().copied().unwrap_or_default() }
    }

    #[inline]
    fn add(&mut self, more: Figures) {
        self.placements += more.placements;
        self.billed = self.billed.plus(more.billed);
        let rest = Figures { placements: 0, billed: Micros::ZERO, ..more };
        if !rest.is_zero() {
            self.rest.get_or_insert_default().add(rest);
        }
    }
}

#[derive(Debug, Default)]
pub struct Rows {
    /// In the order of their first use, which is the same on every replica.
    rows: Vec<Row>,
    /// A bit for each of the first 64 pages that has changed.
    unsaved: u64,
    long: Option<Box<Long>>,
}

#[derive(Debug, Default)]
struct Long {
    /// Empty until it is needed, and again after each day.
    places: HashMap<u64, u32>,
    /// The later pages that have changed.
    unsaved: BTreeSet<usize>,
}

impl Rows {
    pub fn all(&self) -> &[Row] {
        &self.rows
    }

    pub fn pages(&self) -> usize {
        self.rows.len().div_ceil(PAGE_ROWS)
    }

    /// Reads what adding to a row will need, so that the waits for memory overlap.
    #[inline]
    pub fn prefetch(&self, key: u64) -> Option<u64> {
        let place = self.long.as_ref().map_or(Some(&0), |it| it.places.get(&key))?;
        self.rows.get(*place as usize).map(|row| row.key)
    }

    #[inline]
    pub fn add(&mut self, key: u64, figures: Figures) {
        let place = self.place_of(key);
        if place == self.rows.len() {
            self.load(key, figures);
        } else {
            self.rows[place].add(figures);
        }
        self.mark_page(place / PAGE_ROWS);
    }

    /// For a key that has no row, the place that its row is to have.
    #[inline]
    fn place_of(&mut self, key: u64) -> usize {
        let end = self.rows.len();
        if end <= SEARCHED {
            return self.rows.iter().rposition(|row| row.key == key).unwrap_or(end);
        }
        let places = &mut self.long.get_or_insert_default().places;
        if places.is_empty() {
            places.extend(self.rows.iter().map(|row| row.key).zip(0..));
        }
        *places.entry(key).or_insert(end as u32) as usize
    }

    /// Adds a row that a checkpoint has already.
    pub fn load(&mut self, key: u64, figures: Figures) {
        let mut row = Row { key, placements: 0, billed: Micros::ZERO, rest: None };
        row.add(figures);
        self.rows.reserve_exact(self.rows.is_empty().into());
        self.rows.push(row);
    }

    /// Gives up the memory that only adding needs.
    pub fn shrink(&mut self) {
        self.rows.shrink_to_fit();
        self.long.take_if(|long| {
            long.places = HashMap::default();
            long.unsaved.is_empty()
        });
    }

    #[inline]
    fn mark_page(&mut self, page: usize) {
        match page {
            ..64 => self.unsaved |= 1 << page,
            _ => drop(self.long.get_or_insert_default().unsaved.insert(page)),
        }
    }

    pub fn mark_unsaved(&mut self) {
        (0..self.pages()).for_each(|page| self.mark_page(page));
    }

    /// The pages that have changed since the last call, each with its number.
    pub fn take_unsaved(&mut self) -> impl Iterator<Item = (usize, &[Row])> {
        let first = std::mem::take(&mut self.unsaved);
        let later =
            self.long.as_mut().map(|it| std::mem::take(&mut it.unsaved)).unwrap_or_default();
        let pages =
            (0..self.pages().min(64)).filter(move |page| first >> page & 1 == 1).chain(later);
        pages.filter_map(|page| Some((page, self.rows.chunks(PAGE_ROWS).nth(page)?)))
    }
}
