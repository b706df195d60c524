//! Each bidder as an auction sees it, kept until its account, the time or the policy changes that.
//!
//! It lets a request cost what it touches, not the number of bidders.

use std::borrow::Cow;
use std::ops::Range;

use allot_api::v1::{Billing, Exclusion};
use allot_auction::{Contender, ContenderTerms, Micros, Policy};
use allot_ledger::{AccountHandle, INTERVAL_SECONDS, Ledger};

use crate::index::{BidIndex, Generation};

/// The discount of a bidder that must be worked out again. It rules no offer out.
const STALE: f64 = f64::INFINITY;
/// A rate of spend is a mean over about this many slots.
const RATE_SLOTS: u64 = 1 << 15;

/// The lists are by handle, so an offer's contender is its bidder's handle.
#[derive(Debug, Default)]
pub struct ScoreCache {
    pub contenders: Vec<Contender>,
    pub details: Vec<CachedBidder>,
    /// The contenders' discounts again, packed so that they stay in the processor's cache.
    pub discounts: Vec<f64>,
    /// What each has lately spent for each slot that was scored.
    pub spend_rates: Vec<f32>,
    policy: Policy,
    /// It ends when the next bidder starts or ends, or pacing releases more money.
    valid: Range<i64>,
    /// The ledger's, whose end changes the traffic profile.
    interval: i64,
    /// All the slots that have been scored, by any replica.
    pub slots: u64,
    /// Rises with each list and each request, to mark the bidders that it has met.
    pass: u64,
    /// The work of keeping this up to date, until it is taken.
    pub steps: usize,
}

/// It fills one line of the processor's cache.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
pub struct CachedBidder {
    pub inactive_reason: Option<Exclusion>,
    pub billing: Billing,
    /// It has targeting or a frequency cap.
    pub is_restricted: bool,
    pub revision: u64,
    /// That of the bids which count, if any do.
    pub generation: Option<Generation>,
    /// The last list in which its best bid was found.
    pub found_in: u64,
    /// The last request that listed it, and its position in that reply.
    pub listed: (u64, u32),
    /// The slots that had been scored when it was worked out, if it ever was.
    slots: Option<u64>,
}

impl ScoreCache {
    pub fn grow(&mut self, bidders: usize) {
        self.contenders.resize_with(bidders, Contender::default);
        self.details.resize_with(bidders, CachedBidder::default);
        self.discounts.resize(bidders, STALE);
        self.spend_rates.resize(bidders, 0.0);
    }

    pub fn forget(&mut self, bidder: AccountHandle) {
        self.discounts[bidder.index()] = STALE;
    }

    /// Call after a panic, which may have left a bidder half worked out.
    pub fn forget_all(&mut self) {
        self.discounts.fill(STALE);
        self.steps += self.discounts.len() / 8;
    }

    /// Call before each request.
    pub fn prepare(&mut self, ledger: &Ledger, policy: Policy) {
        let is_new_policy = std::mem::replace(&mut self.policy, policy) != policy;
        let is_new_interval =
            std::mem::replace(&mut self.interval, ledger.interval()) != ledger.interval();
        if is_new_policy || is_new_interval || !self.valid.contains(&ledger.now()) {
            self.discounts.fill(STALE);
            let interval = ledger.now().div_euclid(INTERVAL_SECONDS);
            self.valid = ledger.now()..(interval + 1) * INTERVAL_SECONDS;
        }
    }

    pub fn next_pass(&mut self) -> u64 {
        self.pass += 1;
        self.pass
    }

    /// Call before reading what is kept of a bidder.
    #[inline]
    pub fn refresh(&mut self, ledger: &Ledger, index: &BidIndex, bidder: AccountHandle) {
        if self.discounts[bidder.index()] == STALE {
            self.recompute(ledger, index, bidder);
        }
    }

    /// A contender with exactly what its wallet has left. Call before it is given to an auction.
    #[inline]
    pub fn exact(&self, ledger: &Ledger, at: usize) -> Cow<'_, Contender> {
        let mut contender = Cow::Borrowed(&self.contenders[at]);
        if let Some(left) = contender.wallet.and_then(|_| ledger.wallet_left(AccountHandle::at(at)))
        {
            contender.to_mut().funds = contender.funds.with_wallet_left(left);
        }
        contender
    }

    #[inline(never)]
    fn recompute(&mut self, ledger: &Ledger, index: &BidIndex, bidder: AccountHandle) {
        let (account, at, now) = (&ledger.accounts()[bidder], bidder.index(), ledger.now());
        // With the wallet's exact figure, each charge would make all of its bidders stale.
        let funds = ledger
            .funds(bidder)
            .with_wallet_left(ledger.wallet_ceiling(bidder).unwrap_or(Micros::MAX));
        self.update_rate(at, funds.spent());
        let terms = ContenderTerms {
            pays_per_click: account.terms.billing == Billing::Click,
            more_slots: account.terms.max_slots.saturating_sub(1) as u8,
            cap: account.terms.frequency_cap.map_or(0, |cap| cap.placements),
        };
        self.contenders[at] = self
            .policy
            .contender(account.id.clone(), funds, account.adaptive.weight)
            .with_terms(terms);
        self.contenders[at].wallet = account.wallet_key();
        self.discounts[at] = self.contenders[at].discount();
        self.details[at] = CachedBidder {
            inactive_reason: ledger.inactive_reason(bidder),
            is_restricted: account.terms.targeting.is_some() || terms.cap > 0,
            billing: account.terms.billing,
            revision: account.revision,
            generation: index.indexed(bidder).map(|indexed| indexed.generation),
            slots: Some(self.slots),
            ..CachedBidder::default()
        };
        let next_minute = account.terms.schedule.is_some().then(|| (now.div_euclid(60) + 1) * 60);
        let changes = [account.terms.start, account.terms.end, next_minute].into_iter().flatten();
        self.valid.end = changes.filter(|time| *time > now).fold(self.valid.end, i64::min);
        self.steps += 16 + self.policy.discount_steps();
    }

    fn update_rate(&mut self, at: usize, spent: Micros) {
        let Some(before) = self.details[at].slots else { return };
        let (weight, since) =
            (before.clamp(1, RATE_SLOTS) as f32, self.slots.saturating_sub(before) as f32);
        let spent = spent.minus(self.contenders[at].funds.spent()).get() as f32;
        self.spend_rates[at] = (self.spend_rates[at] * weight + spent) / (weight + since);
    }
}
