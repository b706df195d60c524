//! A bidder's recent days, split by bid, by hour and by wallet.
//!
//! Whatever is added to a row is added to the day's totals in the same entry. So the rows never come
//! to more than the totals, and a report shows what they lack as a row of its own.
//!
//! A row has only a hash. Its name is that of the bid or the wallet with that hash, which is kept
//! here once the bidder no longer has it.

mod rows;

use std::collections::{BTreeMap, BTreeSet};

use allot_protocol::BudgetDay;
use allot_protocol::pb::StoredName;
use foldhash::HashSet;

pub use self::rows::{Row, Rows};
use super::account::Figures;

const HOUR_SECONDS: i64 = 3600;
/// Beyond this many former names, a check keeps only those that have a row.
const UNCHECKED_NAMES: usize = 1000;

/// Its number is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dimension {
    Bid = 0,
    Hour = 1,
    Wallet = 2,
}

impl Dimension {
    pub const ALL: [Self; 3] = [Self::Bid, Self::Hour, Self::Wallet];
}

#[derive(Debug)]
pub struct DayRows {
    pub day: BudgetDay,
    /// Its hours are counted from this time, since some zones are not a whole hour from UTC.
    pub start: i64,
    /// By [`Dimension`].
    pub rows: [Rows; 3],
}

impl DayRows {
    /// Adds to an hour and a wallet, which is 0 for none.
    #[inline]
    pub fn add(&mut self, time: i64, wallet: u64, figures: Figures) {
        let hour = time - (time - self.start).rem_euclid(HOUR_SECONDS);
        self.rows[Dimension::Hour as usize].add(hour as u64, figures);
        self.rows[Dimension::Wallet as usize].add(wallet, figures);
    }

    /// A key of 0 is no bid.
    #[inline]
    pub fn add_to_bid(&mut self, bid: u64, figures: Figures) {
        if bid != 0 {
            self.rows[Dimension::Bid as usize].add(bid, figures);
        }
    }
}

/// A former bid or wallet.
pub type NameKey = (Dimension, u64);

#[derive(Debug, Default)]
pub struct Breakdowns {
    /// Oldest first.
    days: Vec<DayRows>,
    oldest_unsaved: Option<BudgetDay>,
    rest: Option<Box<Rest>>,
}

/// What most bidders have none of.
#[derive(Debug, Default)]
struct Rest {
    former: BTreeMap<NameKey, StoredName>,
    unsaved_names: BTreeSet<NameKey>,
    /// Each day that has been dropped since the last checkpoint, and the pages of its dimensions.
    dropped: Vec<(BudgetDay, [usize; 3])>,
}

/// Something that a checkpoint has yet to save. Without a value, it has gone.
pub enum Unsaved<'a> {
    Page { day: BudgetDay, dimension: Dimension, number: usize, rows: Option<(i64, &'a [Row])> },
    Name(NameKey, Option<&'a StoredName>),
}

impl Breakdowns {
    #[inline]
    fn place_of(&self, day: BudgetDay) -> Result<usize, usize> {
        match self.days.last() {
            Some(last) if last.day == day => Ok(self.days.len() - 1),
            _ => self.days.binary_search_by_key(&day, |it| it.day),
        }
    }

    #[inline]
    pub fn of(&self, day: BudgetDay) -> Option<&DayRows> {
        self.place_of(day).ok().map(|at| &self.days[at])
    }

    /// `None` if the day has been dropped, or breakdowns were off on it.
    #[inline]
    pub fn edit(&mut self, day: BudgetDay) -> Option<&mut DayRows> {
        let at = self.place_of(day).ok()?;
        self.oldest_unsaved = Some(self.oldest_unsaved.map_or(day, |it| it.min(day)));
        Some(&mut self.days[at])
    }

    /// Begins the day if it is new.
    #[inline]
    pub fn open(&mut self, day: BudgetDay, start: impl FnOnce() -> i64) -> &mut DayRows {
        let at = self.place_of(day).unwrap_or_else(|at| {
            self.days.reserve_exact(1);
            self.days.insert(at, DayRows { day, start: start(), rows: Default::default() });
            at
        });
        self.oldest_unsaved = Some(self.oldest_unsaved.map_or(day, |it| it.min(day)));
        &mut self.days[at]
    }

    /// Call when a day has ended. Days are kept by count, so clocks that are years ahead erase none.
    pub fn keep_last(&mut self, days: usize) {
        self.drop_days(0..self.days.len().saturating_sub(days));
        self.days.iter_mut().flat_map(|it| &mut it.rows).for_each(Rows::shrink);
        let oldest = self.days.first().map_or(BudgetDay(i32::MAX), |it| it.day);
        if let Some(rest) = &mut self.rest {
            let expired = rest.former.extract_if(.., |_, name| name.day < oldest.0);
            rest.unsaved_names.extend(expired.map(|it| it.0));
        }
    }

    /// Drops a day and all later ones.
    pub fn drop_from(&mut self, day: BudgetDay) {
        self.drop_days(self.days.partition_point(|it| it.day < day)..self.days.len());
    }

    fn drop_days(&mut self, places: std::ops::Range<usize>) {
        for gone in self.days.drain(places) {
            let pages = gone.rows.each_ref().map(Rows::pages);
            self.rest.get_or_insert_default().dropped.push((gone.day, pages));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.days.is_empty()
    }

    pub fn pages_and_rows(&self) -> (usize, usize) {
        let all = || self.days.iter().flat_map(|day| &day.rows);
        (all().map(Rows::pages).sum(), all().map(|rows| rows.all().len()).sum())
    }

    pub fn former_name(&self, key: NameKey) -> Option<&StoredName> {
        self.rest.as_ref()?.former.get(&key)
    }

    pub fn keep_name(&mut self, key: NameKey, name: StoredName) {
        self.load_name(key, name);
        self.rest.get_or_insert_default().unsaved_names.insert(key);
    }

    /// The same for some bids. If `is_checked`, it may read every row, to drop the names that none has.
    pub fn keep_names_of_bids(&mut self, mut names: BTreeMap<u64, StoredName>, is_checked: bool) {
        let rest = self.rest.get_or_insert_default();
        if is_checked && !names.is_empty() && rest.former.len() + names.len() > UNCHECKED_NAMES {
            let former = rest.former.keys().filter(|it| it.0 == Dimension::Bid).map(|it| it.1);
            let mut unused: HashSet<_> = former.chain(names.keys().copied()).collect();
            for row in self.days.iter().flat_map(|it| it.rows[Dimension::Bid as usize].all()) {
                unused.remove(&row.key);
            }
            names.retain(|key, _| !unused.contains(key));
            let is_unused = |key: &NameKey| key.0 == Dimension::Bid && unused.contains(&key.1);
            let dropped = rest.former.extract_if(.., |key, _| is_unused(key));
            rest.unsaved_names.extend(dropped.map(|it| it.0));
        }
        names.into_iter().for_each(|(key, name)| self.keep_name((Dimension::Bid, key), name));
    }

    pub fn load_name(&mut self, key: NameKey, name: StoredName) {
        self.rest.get_or_insert_default().former.insert(key, name);
    }

    pub fn mark_unsaved(&mut self) {
        self.oldest_unsaved = self.days.first().map(|it| it.day);
        self.days.iter_mut().flat_map(|it| &mut it.rows).for_each(Rows::mark_unsaved);
        self.rest.iter_mut().for_each(|it| it.unsaved_names.extend(it.former.keys()));
    }

    /// Visits what has changed since the last call. Of two visits to one page, the later counts.
    pub fn save(&mut self, mut save: impl FnMut(Unsaved<'_>)) {
        if let Some(Rest { former, unsaved_names, dropped }) = self.rest.as_deref_mut() {
            for (day, pages) in std::mem::take(dropped) {
                for (dimension, pages) in Dimension::ALL.into_iter().zip(pages) {
                    (0..pages).for_each(|number| {
                        save(Unsaved::Page { day, dimension, number, rows: None })
                    });
                }
            }
            let names = std::mem::take(unsaved_names).into_iter();
            names.for_each(|key| save(Unsaved::Name(key, former.get(&key))));
        }
        self.rest.take_if(|rest| rest.former.is_empty());
        let Some(oldest) = self.oldest_unsaved.take() else { return };
        for DayRows { day, start, rows } in
            self.days.iter_mut().rev().take_while(|it| it.day >= oldest)
        {
            for (dimension, rows) in Dimension::ALL.into_iter().zip(rows) {
                for (number, page) in rows.take_unsaved() {
                    save(Unsaved::Page {
                        day: *day,
                        dimension,
                        number,
                        rows: Some((*start, page)),
                    });
                }
            }
        }
    }
}
