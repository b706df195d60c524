//! All of a shard's accounts with their wallets, and which of them a checkpoint has yet to save.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Index};

use allot_auction::{BidderId, Micros};
use allot_protocol::{Partition, wallet_key};
use foldhash::HashMap;

use super::Account;
use crate::state::breakdown::Breakdowns;
use crate::state::calendar::Calendar;
use crate::state::wallet::{Wallet, Wallets};

/// An account's place in memory. It differs between replicas, so it is never stored or sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AccountHandle(u32);

impl AccountHandle {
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
    by_id: HashMap<BidderId, AccountHandle>,
    in_order: BTreeMap<BidderId, AccountHandle>,
    holding: BTreeSet<AccountHandle>,
    /// They are here so that no change to an account's holds escapes its wallet.
    pub(crate) wallets: Wallets,
    /// By handle. An account that has left for another shard keeps its place, empty.
    has_left: Vec<bool>,
    unsaved: ChangeSet,
    /// Those that readers of the ledger have yet to be told of.
    changed: ChangeSet,
}

/// The accounts that have changed since some moment, each once.
#[derive(Debug, Default)]
struct ChangeSet {
    flags: Vec<bool>,
    handles: Vec<AccountHandle>,
}

impl ChangeSet {
    fn add(&mut self, handle: AccountHandle) {
        if !std::mem::replace(&mut self.flags[handle.index()], true) {
            self.handles.push(handle);
        }
    }

    fn take(&mut self) -> Vec<AccountHandle> {
        self.handles.iter().for_each(|handle| self.flags[handle.index()] = false);
        std::mem::take(&mut self.handles)
    }
}

impl Index<AccountHandle> for Accounts {
    type Output = Account;

    fn index(&self, handle: AccountHandle) -> &Account {
        &self.all[handle.index()]
    }
}

impl Accounts {
    /// Deleted bidders have one too.
    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    /// Every handle is below this.
    pub fn handle_count(&self) -> usize {
        self.all.len()
    }

    pub fn handles(&self) -> Vec<AccountHandle> {
        (0..self.all.len()).filter(|at| !self.has_left[*at]).map(AccountHandle::at).collect()
    }

    /// Its changes must have been saved.
    pub(crate) fn remove(&mut self, handle: AccountHandle) {
        self.leave_wallet(handle);
        let empty = Account::new(BidderId::default(), "", Default::default());
        let account = std::mem::replace(&mut self.all[handle.index()], empty);
        self.by_id.remove(&account.id);
        self.in_order.remove(&account.id);
        self.holding.remove(&handle);
        self.has_left[handle.index()] = true;
        self.changed.add(handle);
    }

    /// Finds deleted bidders too.
    pub fn find(&self, id: &str) -> Option<AccountHandle> {
        self.by_id.get(id).copied()
    }

    pub fn find_live(&self, id: &str) -> Option<AccountHandle> {
        self.find(id).filter(|handle| !self[*handle].deleted)
    }

    /// In tie order. The empty id comes before all.
    pub fn after(&self, id: &str) -> impl Iterator<Item = AccountHandle> {
        let range = (Bound::Excluded(BidderId::from(id)), Bound::Unbounded);
        self.in_order.range::<BidderId, _>(range).map(|(_, handle)| *handle)
    }

    pub fn insert(&mut self, account: Account) -> AccountHandle {
        let handle = AccountHandle(self.all.len() as u32);
        self.by_id.insert(account.id.clone(), handle);
        self.in_order.insert(account.id.clone(), handle);
        if !account.holds.is_empty() {
            self.holding.insert(handle);
        }
        self.all.push(account);
        self.has_left.push(false);
        self.unsaved.flags.push(false);
        self.changed.flags.push(false);
        self.join_wallet(handle);
        handle
    }

    /// Its holds go with it.
    pub(crate) fn set_wallet(&mut self, handle: AccountHandle, wallet: Option<String>) {
        self.leave_wallet(handle);
        self.edit(handle, |account| account.terms.wallet = wallet);
        self.join_wallet(handle);
    }

    fn join_wallet(&mut self, handle: AccountHandle) {
        let account = &mut self.all[handle.index()];
        if let Some(id) = &account.terms.wallet {
            let wallet = self.wallets.place_of(id);
            account.wallet = Some((wallet, wallet_key(id)));
            self.wallets.add_bidder(wallet, handle, account.held_on_any_day());
        }
    }

    fn leave_wallet(&mut self, handle: AccountHandle) {
        let account = &mut self.all[handle.index()];
        if let Some((wallet, _)) = account.wallet.take() {
            self.wallets.remove_bidder(wallet, handle, account.held_on_any_day());
        }
    }

    #[inline]
    pub(crate) fn wallet_of(&self, handle: AccountHandle) -> Option<&Wallet> {
        self[handle].wallet.map(|(wallet, _)| &self.wallets[wallet])
    }

    /// Takes what an account has just been billed out of its wallet, if it has one.
    #[inline]
    pub(crate) fn bill_wallet(&mut self, handle: AccountHandle, amount: Micros) {
        if let Some((wallet, _)) = self[handle].wallet.filter(|_| amount > Micros::ZERO) {
            self.wallets.edit(wallet, |it| it.bill(amount));
        }
    }

    /// No auction depends on them, so this is quicker than [`Accounts::edit`].
    #[inline]
    pub(crate) fn edit_breakdowns(&mut self, handle: AccountHandle) -> &mut Breakdowns {
        self.unsaved.add(handle);
        &mut self.all[handle.index()].breakdowns
    }

    /// The only way to change an account, so that no change escapes a checkpoint or an auction.
    pub fn edit<T>(&mut self, handle: AccountHandle, change: impl FnOnce(&mut Account) -> T) -> T {
        let account = &mut self.all[handle.index()];
        let was_holding = !account.holds.is_empty();
        let held = account.wallet.map(|(wallet, _)| (wallet, account.held_on_any_day()));
        let result = change(account);
        if let Some((wallet, before)) = held {
            self.wallets.follow_holds(wallet, before, account.held_on_any_day());
        }
        self.unsaved.add(handle);
        self.changed.add(handle);
        match (was_holding, account.holds.is_empty()) {
            (false, false) => self.holding.insert(handle),
            (true, true) => self.holding.remove(&handle),
            _ => false,
        };
        result
    }

    /// It passes over the partitions that are not `is_whole`, whose records are still being loaded.
    pub fn begin_days(
        &mut self,
        calendar: &Calendar,
        version: u32,
        breakdown_days: u32,
        is_whole: impl Fn(Partition) -> bool,
    ) {
        for handle in self.handles() {
            if self[handle].day_is_over(calendar) && is_whole(self[handle].partition()) {
                self.edit(handle, |account| account.begin_day(calendar, version));
                self.edit_breakdowns(handle).keep_last(breakdown_days as usize);
            }
        }
        for wallet in self.wallets.after("").collect::<Vec<_>>() {
            if let Some(day) = self.wallets[wallet].next_day(calendar)
                && is_whole(Partition::of_wallet(&self.wallets[wallet].id))
            {
                self.wallets.edit(wallet, |it| it.begin_day(day));
            }
        }
    }

    pub fn rewind(&mut self, calendar: &Calendar) {
        for handle in self.handles() {
            self.edit(handle, |account| account.rewind(calendar));
        }
        for wallet in self.wallets.after("").collect::<Vec<_>>() {
            self.wallets.edit(wallet, |it| it.rewind(calendar));
        }
    }

    /// Dates what a time that was ahead has dated after `now` to now.
    pub fn redate_transfers(&mut self, calendar: &Calendar, now: i64) {
        for handle in self.handles() {
            if let Some(today) = calendar.today(&self[handle].day_zone)
                && self[handle].refunds.is_some()
            {
                self.edit(handle, |account| {
                    account.refunds.iter_mut().for_each(|refunds| refunds.redate(today.date, now))
                });
            }
        }
        for handle in self.wallets.after("").collect::<Vec<_>>() {
            self.wallets.edit(handle, |wallet| wallet.statement.redate(now));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Account> {
        self.all.iter()
    }

    /// Weights are kept only under `adaptive`, so they start afresh when the policy changes.
    pub fn restart_weights(&mut self) {
        for handle in self.handles() {
            self.edit(handle, Account::restart_weight);
        }
    }

    pub fn lapse_holds(&mut self, now: i64) {
        let has_lapsed =
            |handle: &AccountHandle| self[*handle].holds.iter().any(|hold| hold.until <= now);
        for handle in self.holding.iter().copied().filter(has_lapsed).collect::<Vec<_>>() {
            self.edit(handle, |account| account.holds.retain(|hold| hold.until > now));
        }
    }

    /// Visits the accounts that have changed since the last call.
    pub(crate) fn save(&mut self, mut save: impl FnMut(&mut Account)) {
        self.unsaved.take().into_iter().for_each(|it| save(&mut self.all[it.index()]));
    }

    /// For when something that they all depend on has changed.
    pub(crate) fn mark_all_changed(&mut self) {
        (0..self.all.len()).for_each(|index| self.changed.add(AccountHandle::at(index)));
    }

    pub(crate) fn take_changed(&mut self) -> Vec<AccountHandle> {
        self.wallets.affected.drain(..).for_each(|handle| self.changed.add(handle));
        self.changed.take()
    }
}
