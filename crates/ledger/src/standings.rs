//! Each bidder as an auction sees it, kept until its account, the time or the policy changes.
//!
//! This is not replicated. It lets a request cost what it touches, not the number of bidders.

use allot_api::v1::{Billing, Exclusion};
use allot_auction::{Contender, Policy, Purse};

use crate::Ledger;
use crate::account::Handle;

/// The discount of a standing that must be worked out again. It rules no offer out.
const STALE: f64 = f64::INFINITY;
/// As many as a round can have. A midnight or an import changes more, and those can wait.
const WINNERS: usize = 16_384;

/// The lists are by handle, so an offer's contender is its bidder's handle.
#[derive(Debug, Default)]
pub struct Standings {
    pub contenders: Vec<Contender>,
    pub notes: Vec<Note>,
    /// The contenders' discounts again, packed so that they stay in the cache.
    pub discounts: Vec<f64>,
    /// The time and the policy that the standings are for.
    terms: Option<(i64, Policy)>,
    /// Rises with each query and each request, to mark the bidders that it has met.
    turn: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Note {
    pub inactive: Option<Exclusion>,
    pub billing: Billing,
    pub revision: u64,
    /// The last query in which its best bid was found.
    pub found_in: u64,
    /// The last request that listed it, and its position in that reply.
    pub listed: (u64, u32),
}

impl Standings {
    /// Call before each request, with the accounts that have changed since the last.
    pub fn prepare(&mut self, ledger: &Ledger, policy: Policy, changed: Vec<Handle>) {
        self.contenders.resize_with(ledger.accounts.len(), Contender::default);
        self.notes.resize_with(ledger.accounts.len(), Note::default);
        self.discounts.resize(ledger.accounts.len(), STALE);
        let terms = Some((ledger.now, policy));
        if std::mem::replace(&mut self.terms, terms) != terms {
            self.discounts.fill(STALE);
        }
        changed.iter().for_each(|bidder| self.discounts[bidder.index()] = STALE);
        // The latest have just won, so they are in the cache, and will be listed again.
        changed.into_iter().rev().take(WINNERS).for_each(|bidder| self.work_out(ledger, bidder));
    }

    /// Call when the calendar changes, which pacing depends on.
    pub fn forget(&mut self) {
        self.terms = None;
    }

    pub fn next_turn(&mut self) -> u64 {
        self.turn += 1;
        self.turn
    }

    /// Call before reading a bidder's standing.
    #[inline]
    pub fn refresh(&mut self, ledger: &Ledger, bidder: Handle) {
        if self.discounts[bidder.index()] == STALE {
            self.work_out(ledger, bidder);
        }
    }

    #[inline(never)]
    fn work_out(&mut self, ledger: &Ledger, bidder: Handle) {
        let (account, (now, policy)) = (&ledger.accounts[bidder], self.terms.unwrap_or_default());
        let left = account.left_at(now, &ledger.calendar);
        let purse = Purse::new(account.today.budget, account.committed(), left);
        self.contenders[bidder.index()] =
            policy.contender(account.id.clone(), purse, account.steering.weight);
        self.discounts[bidder.index()] = self.contenders[bidder.index()].discount();
        self.notes[bidder.index()] = Note {
            inactive: account.inactive(now),
            billing: account.terms.billing,
            revision: account.revision,
            ..Note::default()
        };
    }
}
