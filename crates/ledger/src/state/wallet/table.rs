//! All of a shard's wallets, and which of them a checkpoint has yet to save.

use std::collections::BTreeMap;
use std::ops::{Bound, Index};

use allot_auction::{BidderId, Micros};

use super::Wallet;
use crate::AccountHandle;

/// A wallet's place in memory. It differs between replicas, so it is never stored or sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WalletHandle(u32);

#[derive(Debug, Default)]
pub struct Wallets {
    /// Each with whether it is in `unsaved`. One that has left for another shard keeps its place, empty.
    all: Vec<(Wallet, bool)>,
    /// Wallets are listed in the order that bidders are.
    by_id: BTreeMap<BidderId, WalletHandle>,
    unsaved: Vec<WalletHandle>,
    /// The bidders whose wallets have a new ceiling, until they are taken.
    pub(crate) affected: Vec<AccountHandle>,
}

impl Index<WalletHandle> for Wallets {
    type Output = Wallet;

    #[inline]
    fn index(&self, handle: WalletHandle) -> &Wallet {
        &self.all[handle.0 as usize].0
    }
}

impl Wallets {
    pub fn is_empty(&self) -> bool {
        self.after("").next().is_none()
    }

    pub fn find(&self, id: &str) -> Option<WalletHandle> {
        self.by_id.get(&BidderId::from(id)).copied().filter(|it| self[*it].exists())
    }

    /// The empty id comes before all.
    pub fn after(&self, id: &str) -> impl Iterator<Item = WalletHandle> {
        let range = (Bound::Excluded(BidderId::from(id)), Bound::Unbounded);
        self.by_id.range::<BidderId, _>(range).map(|it| *it.1).filter(|it| self[*it].exists())
    }

    /// Makes a place for a wallet that does not exist yet.
    pub fn place_of(&mut self, id: &str) -> WalletHandle {
        *self.by_id.entry(id.into()).or_insert_with(|| {
            self.all.push((Wallet { id: id.into(), ..Wallet::default() }, false));
            WalletHandle(self.all.len() as u32 - 1)
        })
    }

    /// Its bidders must have gone, and its changes must have been saved.
    pub fn remove(&mut self, handle: WalletHandle) {
        let wallet = std::mem::take(&mut self.all[handle.0 as usize].0);
        self.by_id.remove(&BidderId::from(&*wallet.id));
    }

    /// The only way to change what is stored of a wallet.
    #[inline]
    pub fn edit<T>(&mut self, handle: WalletHandle, change: impl FnOnce(&mut Wallet) -> T) -> T {
        if !std::mem::replace(&mut self.all[handle.0 as usize].1, true) {
            self.unsaved.push(handle);
        }
        self.update(handle, change)
    }

    #[inline]
    fn update<T>(&mut self, handle: WalletHandle, change: impl FnOnce(&mut Wallet) -> T) -> T {
        let wallet = &mut self.all[handle.0 as usize].0;
        let result = change(wallet);
        if wallet.update_ceiling() {
            self.affected.extend(&wallet.bidders);
        }
        result
    }

    /// Takes in that one of its bidders holds another amount.
    #[inline]
    pub fn follow_holds(&mut self, handle: WalletHandle, before: Micros, after: Micros) {
        if before != after {
            self.update(handle, |it| it.held += i128::from(after.get() - before.get()));
        }
    }

    pub fn add_bidder(&mut self, handle: WalletHandle, bidder: AccountHandle, held: Micros) {
        self.update(handle, |it| it.bidders.insert(bidder));
        self.follow_holds(handle, Micros::ZERO, held);
    }

    pub fn remove_bidder(&mut self, handle: WalletHandle, bidder: AccountHandle, held: Micros) {
        self.update(handle, |it| it.bidders.remove(&bidder));
        self.follow_holds(handle, held, Micros::ZERO);
    }

    /// Visits the wallets that have changed since the last call.
    pub fn save(&mut self, mut save: impl FnMut(&mut Wallet)) {
        for handle in self.unsaved.drain(..) {
            let (wallet, is_unsaved) = &mut self.all[handle.0 as usize];
            *is_unsaved = false;
            save(wallet);
        }
    }
}
