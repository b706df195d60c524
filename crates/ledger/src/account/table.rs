//! All of a shard's accounts, and which of them a checkpoint has yet to save.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Index};

use allot_auction::BidderId;
use foldhash::HashMap;

use super::Account;
use crate::calendar::Calendar;
use crate::record::Change;

/// An account's place in memory. It differs between replicas, so it is never stored or sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(u32);

impl Handle {
    pub fn at(index: usize) -> Self {
        Self(index as u32)
    }

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug, Default)]
pub struct Accounts {
    all: Vec<Account>,
    by_id: HashMap<BidderId, Handle>,
    in_order: BTreeMap<BidderId, Handle>,
    holding: BTreeSet<Handle>,
    unsaved: Edited,
    /// Those that readers of the ledger have yet to be told of.
    touched: Edited,
}

/// The accounts that have changed since some moment, each once.
#[derive(Debug, Default)]
struct Edited {
    flags: Vec<bool>,
    handles: Vec<Handle>,
}

impl Edited {
    fn add(&mut self, handle: Handle) {
        if !std::mem::replace(&mut self.flags[handle.index()], true) {
            self.handles.push(handle);
        }
    }

    fn take(&mut self) -> Vec<Handle> {
        self.handles.iter().for_each(|handle| self.flags[handle.index()] = false);
        std::mem::take(&mut self.handles)
    }
}

impl Index<Handle> for Accounts {
    type Output = Account;

    fn index(&self, handle: Handle) -> &Account {
        &self.all[handle.index()]
    }
}

impl Accounts {
    /// Deleted bidders have one too.
    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// Finds deleted bidders too.
    pub fn find(&self, id: &str) -> Option<Handle> {
        self.by_id.get(id).copied()
    }

    pub fn find_live(&self, id: &str) -> Option<Handle> {
        self.find(id).filter(|handle| !self[*handle].deleted)
    }

    /// In tie order. The empty id comes before all.
    pub fn after(&self, id: &str) -> impl Iterator<Item = Handle> {
        let range = (Bound::Excluded(BidderId::from(id)), Bound::Unbounded);
        self.in_order.range::<BidderId, _>(range).map(|(_, handle)| *handle)
    }

    pub fn insert(&mut self, account: Account) -> Handle {
        let handle = Handle(self.all.len() as u32);
        self.by_id.insert(account.id.clone(), handle);
        self.in_order.insert(account.id.clone(), handle);
        if !account.holds.is_empty() {
            self.holding.insert(handle);
        }
        self.all.push(account);
        self.unsaved.flags.push(false);
        self.touched.flags.push(false);
        handle
    }

    /// The only way to change an account, so that no change escapes a checkpoint or an auction.
    pub fn edit<T>(&mut self, handle: Handle, change: impl FnOnce(&mut Account) -> T) -> T {
        let account = &mut self.all[handle.index()];
        let was_holding = !account.holds.is_empty();
        let result = change(account);
        self.unsaved.add(handle);
        self.touched.add(handle);
        match (was_holding, account.holds.is_empty()) {
            (false, false) => self.holding.insert(handle),
            (true, true) => self.holding.remove(&handle),
            _ => false,
        };
        result
    }

    pub fn begin_days(&mut self, calendar: &Calendar, version: u32) {
        for handle in (0..self.all.len() as u32).map(Handle) {
            if self[handle].day_is_over(calendar) {
                self.edit(handle, |account| account.begin_day(calendar, version));
            }
        }
    }

    pub fn rewind(&mut self, calendar: &Calendar) {
        for handle in (0..self.all.len() as u32).map(Handle) {
            self.edit(handle, |account| account.rewind(calendar));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Account> {
        self.all.iter()
    }

    /// Weights are kept only under `adaptive`, so they start afresh when the policy changes.
    pub fn restart_weights(&mut self) {
        for handle in (0..self.all.len() as u32).map(Handle) {
            self.edit(handle, Account::restart_weight);
        }
    }

    pub fn lapse_holds(&mut self, now: i64) {
        let has_lapsed = |handle: &Handle| self[*handle].holds.iter().any(|hold| hold.until <= now);
        for handle in self.holding.iter().copied().filter(has_lapsed).collect::<Vec<_>>() {
            self.edit(handle, |account| account.holds.retain(|hold| hold.until > now));
        }
    }

    pub fn save(&mut self, changes: &mut Vec<Change>) {
        self.unsaved.take().into_iter().for_each(|it| self.all[it.index()].save(changes));
    }

    /// Loading a day counts as an edit, but these are saved already.
    pub fn mark_saved(&mut self) {
        self.unsaved.take();
    }

    /// For when something that they all depend on has changed.
    pub(crate) fn touch_all(&mut self) {
        (0..self.all.len()).for_each(|index| self.touched.add(Handle::at(index)));
    }

    pub(crate) fn take_touched(&mut self) -> Vec<Handle> {
        self.touched.take()
    }
}
