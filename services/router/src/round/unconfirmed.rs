//! What this router's auctions have spent, for as long as a shard's reply may not include it.
//!
//! A shard scores without waiting for the charges that are on their way to it. Its reply has the
//! index of the last entry that it had applied, and each charge's outcome has that of its own entry.
//! So a round can take exactly the missing charges out of the budgets that it is given.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroU64;
use std::sync::{Arc, Mutex};

use allot_auction::{BidderId, Micros};
use allot_protocol::ShardId;

use crate::link::{Applied, Confirmation};
use crate::lock::lock;

/// What one round's auctions took from the bidders of one shard.
#[derive(Clone, Default)]
pub struct Spent {
    pub amounts: Vec<(BidderId, Micros)>,
    /// A later round may list other bidders of a wallet than these.
    pub wallets: Vec<(NonZeroU64, Micros)>,
    /// One for each placement that counts towards a frequency cap.
    pub users: Vec<(BidderId, u64)>,
}

impl Spent {
    pub fn is_empty(&self) -> bool {
        self.amounts.is_empty() && self.users.is_empty()
    }
}

pub struct Spend {
    pub shard: ShardId,
    pub spent: Spent,
    pub applied: Applied,
}

#[derive(Default)]
pub struct Unconfirmed(Mutex<Log>);

#[derive(Default)]
struct Log {
    /// Oldest first, and numbered from `first`.
    spends: VecDeque<Arc<Spend>>,
    first: u64,
    /// How many views begin at each number.
    views: BTreeMap<u64, usize>,
}

/// The spends that were unconfirmed when it was taken, and all later ones.
pub struct View<'a> {
    of: &'a Unconfirmed,
    first: u64,
}

impl Unconfirmed {
    /// The confirmation must go with the charges, or be dropped if they are never sent.
    pub fn add(&self, shard: ShardId, spent: Spent) -> Confirmation {
        let (confirmation, applied) = Confirmation::new();
        lock(&self.0).spends.push_back(Arc::new(Spend { shard, spent, applied }));
        confirmation
    }

    /// Take it before asking for scores.
    pub fn view(&self) -> View<'_> {
        let log = &mut *lock(&self.0);
        let confirmed = log.spends.iter().take_while(|it| it.applied.is_known()).count();
        let first = log.first + confirmed as u64;
        *log.views.entry(first).or_default() += 1;
        let needed = log.views.keys().next().copied().unwrap_or(first);
        log.spends.drain(..(needed - log.first) as usize);
        log.first = needed;
        View { of: self, first }
    }
}

impl View<'_> {
    /// Those that a shard had not applied at the index which it replied with, if it replied.
    pub fn missing_from(&self, index: impl Fn(ShardId) -> Option<u64>) -> Vec<Arc<Spend>> {
        let log = lock(&self.of.0);
        let spends = log.spends.range((self.first - log.first) as usize..);
        spends
            .filter(|it| index(it.shard).is_some_and(|at| it.applied.is_after(at)))
            .cloned()
            .collect()
    }
}

impl Drop for View<'_> {
    fn drop(&mut self) {
        let views = &mut lock(&self.of.0).views;
        match views.get_mut(&self.first) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(views.remove(&self.first)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_misses_the_charges_that_were_applied_after_it_or_not_yet() {
        let unconfirmed = Unconfirmed::default();
        let add = |amount| {
            unconfirmed.add(
                ShardId(0),
                Spent { amounts: vec![("a".into(), Micros::clamped(amount))], ..Spent::default() },
            )
        };
        let (included, later, unsent) = (add(1), add(2), add(3));
        let view = unconfirmed.view();
        let _pending = add(4);
        included.confirm(7);
        later.confirm(8);
        drop((unsent, unconfirmed.view()));
        let missing = view.missing_from(|_| Some(7));
        assert_eq!(
            missing.iter().map(|it| it.spent.amounts[0].1.get()).collect::<Vec<_>>(),
            [2, 4]
        );

        drop(view);
        drop(unconfirmed.view());
        assert_eq!(lock(&unconfirmed.0).spends.len(), 1);
    }
}
