//! The wallets that a market's contenders share.
//!
//! Each contender has a copy of what its wallet has left, so that asking whether it covers a price
//! reads nothing else. The copies are brought down only once the wallet is below its highest bid,
//! since until then they give the right answers anyway.

use std::num::NonZeroU64;

use foldhash::HashMap;

use crate::{Contender, Micros, ScoredOffer};

#[derive(Debug)]
struct Wallet {
    id: NonZeroU64,
    left: Micros,
    /// What these auctions have taken.
    spent: Micros,
    highest_bid: Micros,
    /// The most that any award has had to cover.
    highest_cover: Micros,
    last_member: u32,
}

#[derive(Clone, Copy, Debug)]
struct Member {
    wallet: u32,
    /// The wallet's member before this one.
    previous: Option<u32>,
}

#[derive(Debug, Default)]
pub(super) struct Wallets {
    all: Vec<Wallet>,
    by_id: HashMap<NonZeroU64, u32>,
    /// By contender. It ends early if the rest have no wallet.
    members: Vec<Option<Member>>,
}

impl Wallets {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Call in the order of the contenders.
    pub fn add(&mut self, at: usize, contender: &Contender) {
        let Some(id) = contender.wallet else { return };
        let new = self.all.len() as u32;
        let wallet = *self.by_id.entry(id).or_insert(new);
        let previous = (self.all.get_mut(wallet as usize))
            .map(|it| std::mem::replace(&mut it.last_member, at as u32));
        self.all.extend(previous.is_none().then(|| Wallet {
            id,
            left: contender.funds.wallet_left(),
            spent: Micros::ZERO,
            highest_bid: Micros::ONE,
            highest_cover: Micros::ONE,
            last_member: at as u32,
        }));
        self.members.resize(at, None);
        self.members.push(Some(Member { wallet, previous }));
    }

    /// The position of a contender's wallet.
    #[inline]
    pub fn of(&self, contender: usize) -> Option<usize> {
        self.members.get(contender)?.map(|it| it.wallet as usize)
    }

    pub fn find(&self, id: NonZeroU64) -> Option<usize> {
        self.by_id.get(&id).map(|at| *at as usize)
    }

    pub fn left(&self, wallet: usize) -> Micros {
        self.all[wallet].left
    }

    #[inline]
    pub fn note_bid(&mut self, contender: usize, bid: Micros) {
        if let Some(wallet) = self.of(contender).map(|at| &mut self.all[at]) {
            wallet.highest_bid = wallet.highest_bid.max(bid);
        }
    }

    pub fn note_award(&mut self, wallet: usize, cover: Micros, amount: Micros) {
        let wallet = &mut self.all[wallet];
        wallet.highest_cover = wallet.highest_cover.max(cover);
        wallet.spent = wallet.spent.plus(amount);
    }

    /// Counts the steps.
    pub fn pay(&mut self, wallet: usize, amount: Micros, contenders: &mut [Contender]) -> usize {
        let wallet = &mut self.all[wallet];
        wallet.left = wallet.left.minus(amount);
        let first = (wallet.left < wallet.highest_bid).then_some(wallet.last_member);
        let members = std::iter::successors(first, |at| self.members[*at as usize]?.previous);
        let steps = members.map(|at| {
            let funds = &mut contenders[at as usize].funds;
            *funds = funds.with_wallet_left(wallet.left);
        });
        steps.count()
    }

    /// Whether no wallet could be too small for all of its offers together. It errs towards no.
    pub fn cover_together(&self, ranked: &[ScoredOffer]) -> bool {
        let own = |it: &ScoredOffer| self.of(it.offer.contender);
        let all: Micros = ranked.iter().map(|it| it.cover.max(Micros::ONE)).sum();
        ranked.len() < 2 || ranked.iter().filter_map(own).all(|it| self.left(it) >= all)
    }

    pub fn is_nearly_empty(&self, wallet: usize) -> bool {
        self.all[wallet].left < self.all[wallet].highest_cover
    }

    pub fn spent(&self) -> impl Iterator<Item = (usize, NonZeroU64, Micros)> {
        let used = self.all.iter().filter(|it| it.spent > Micros::ZERO);
        used.map(|it| (it.last_member as usize, it.id, it.spent))
    }
}
