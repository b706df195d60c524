//! One bidder's terms and money.

mod days;
mod figures;
mod pace;
mod refunds;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;

use allot_api::v1::{Billing, Exclusion};
use allot_auction::{BidderId, Funds, Micros};
use allot_protocol::{BidderTerms, BudgetDay, Partition, UserKey};

pub use self::figures::Figures;
pub use self::pace::{AdaptiveState, Moment, SmoothState};
pub use self::refunds::Refunds;
pub use self::table::{AccountHandle, Accounts};
use super::breakdown::{Breakdowns, DayRows};
use super::calendar::Calendar;
use super::wallet::WalletHandle;

/// A serial's bits above these tell apart the accounts that one id has had, if shards were lost.
const GENERATION_SHIFT: u32 = 48;
/// Room for the placements that a cluster makes after a backup.
const RESTORE_GAP: u64 = 1 << 36;
/// Room for those of a new owner that is lost before it has told anybody of its move.
const LOST_MOVE_GAP: u64 = 1 << 30;

/// One budget day's figures.
#[derive(Clone, Copy, Debug, Default)]
pub struct DayTotals {
    pub day: BudgetDay,
    /// The daily budget in force now, or when the day ended.
    pub budget: Micros,
    pub figures: Figures,
    pub unbilled: Micros,
}

impl DayTotals {
    /// After a restore, a day may have events and no placements.
    fn is_used(&self) -> bool {
        !self.figures.is_zero() || self.unbilled > Micros::ZERO
    }
}

/// The money held for all placements of one day that lapse at the same time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hold {
    pub until: i64,
    pub day: BudgetDay,
    pub amount: Micros,
}

/// A bidder. It outlives deletion, so that returning refills nothing.
#[derive(Debug)]
pub struct Account {
    pub id: BidderId,
    /// Change them only with [`Account::set_terms`].
    pub terms: BidderTerms,
    pub deleted: bool,
    /// Rises with each edit, so that a charge scored before one is refused.
    pub revision: u64,
    pub today: DayTotals,
    /// The zone whose next midnight ends today. A changed `terms.zone` takes over then.
    pub day_zone: String,
    /// After a change of zone: no new day starts before this.
    pub(crate) earliest_next_day: i64,
    pub(crate) past: BTreeMap<BudgetDay, DayTotals>,
    pub(crate) unsaved_days: BTreeSet<BudgetDay>,
    pub billed_total: Micros,
    pub(crate) refunded_total: Micros,
    pub(crate) refunds: Option<Box<Refunds>>,
    pub(crate) breakdowns: Breakdowns,
    /// The one that its terms name, and the hash of its id. [`Accounts`] keeps it so.
    pub(crate) wallet: Option<(WalletHandle, NonZeroU64)>,
    pub(crate) next_serial: u64,
    pub(crate) holds: Vec<Hold>,
    pub adaptive: AdaptiveState,
    pub(crate) smooth: SmoothState,
    /// Once it has had a frequency cap. It goes with the bidder, so its counts hold on any shard.
    pub user_key: Option<Box<UserKey>>,
    /// How far the time in its tokens is behind the shard's, so that they keep their age in a move.
    pub(crate) token_lag: i64,
}

impl Account {
    pub fn new(id: BidderId, zone: &str, day: BudgetDay) -> Self {
        Self {
            id,
            terms: BidderTerms::default(),
            deleted: true,
            revision: 0,
            today: DayTotals { day, ..DayTotals::default() },
            day_zone: zone.into(),
            earliest_next_day: 0,
            past: BTreeMap::new(),
            unsaved_days: BTreeSet::new(),
            billed_total: Micros::ZERO,
            refunded_total: Micros::ZERO,
            refunds: None,
            breakdowns: Breakdowns::default(),
            wallet: None,
            next_serial: 0,
            holds: Vec::new(),
            adaptive: AdaptiveState::default(),
            smooth: SmoothState::default(),
            user_key: None,
            token_lag: 0,
        }
    }

    /// A new daily budget is in force at once.
    pub fn set_terms(&mut self, terms: BidderTerms) {
        self.today.budget = terms.daily_budget;
        self.terms = terms;
    }

    /// That of its wallet, or else that of its id.
    pub(crate) fn partition(&self) -> Partition {
        Partition::of_account(self.id.as_str(), self.terms.wallet.as_deref())
    }

    /// What auctions know its wallet by.
    pub fn wallet_key(&self) -> Option<NonZeroU64> {
        self.wallet.map(|it| it.1)
    }

    /// The revision that callers see, which is 0 while the bidder does not exist.
    pub(crate) fn live_revision(&self) -> u64 {
        if self.deleted { 0 } else { self.revision }
    }

    /// Why the bidder neither wins nor sets a price, whatever its money.
    #[inline]
    pub fn inactive_reason(&self, moment @ Moment { now, .. }: Moment<'_>) -> Option<Exclusion> {
        match &self.terms {
            _ if self.deleted => Some(Exclusion::NoBids),
            BidderTerms { end: Some(end), .. } if now >= *end => Some(Exclusion::Ended),
            BidderTerms { paused: true, .. } => Some(Exclusion::Paused),
            BidderTerms { start: Some(start), .. } if now < *start => Some(Exclusion::NotStarted),
            _ if !self.is_scheduled(moment) => Some(Exclusion::OutsideSchedule),
            _ => None,
        }
    }

    /// Why the bidder's budgets have nothing left, if they have none.
    pub fn no_money_reason(&self) -> Option<Exclusion> {
        match () {
            () if self.left() > Micros::ZERO => None,
            () if self.lifetime_left() == Micros::ZERO => Some(Exclusion::LifetimeBudgetSpent),
            () if self.today.figures.billed >= self.today.budget => {
                Some(Exclusion::DailyBudgetSpent)
            }
            () => Some(Exclusion::BudgetHeld),
        }
    }

    /// Its money before pacing.
    pub fn funds(&self) -> Funds {
        Funds::new(self.today.budget, self.committed(), self.left())
    }

    /// What new placements may still take today.
    pub fn left(&self) -> Micros {
        let lifetime = self.lifetime_left().minus(self.held_on_any_day());
        self.today.budget.minus(self.committed()).min(lifetime)
    }

    pub(crate) fn held_on_any_day(&self) -> Micros {
        self.holds.iter().map(|hold| hold.amount).sum()
    }

    /// What is billed or held today.
    pub fn committed(&self) -> Micros {
        self.today.figures.billed.plus(self.pooled(self.today.day))
    }

    fn pooled(&self, day: BudgetDay) -> Micros {
        self.holds.iter().filter(|hold| hold.day == day).map(|hold| hold.amount).sum()
    }

    fn lifetime_left(&self) -> Micros {
        let spent = self.billed_total.minus(self.refunded_total);
        self.terms.lifetime_budget.unwrap_or(Micros::MAX).minus(spent)
    }

    /// What events may still bill on a day. Holds do not count: an event that came beats one that
    /// may come.
    fn billable(&self, totals: &DayTotals) -> Micros {
        totals.budget.minus(totals.figures.billed).min(self.lifetime_left())
    }

    /// The money held on a day, as far as the day can still bill it.
    pub fn held(&self, totals: &DayTotals) -> Micros {
        self.pooled(totals.day).min(self.billable(totals))
    }

    /// The days with placements or events, oldest first.
    pub fn days(&self) -> impl Iterator<Item = &DayTotals> {
        self.past.values().chain(Some(&self.today).filter(|today| today.is_used()))
    }

    /// Counts placements, bills or holds their money, and returns the first of their serials.
    pub fn add_placements(&mut self, placements: u32, amount: Micros, hold_until: i64) -> u64 {
        let day = self.today.day;
        self.today.figures.placements += u64::from(placements);
        if self.terms.billing == Billing::Allocation {
            self.today.figures.billed = self.today.figures.billed.plus(amount);
            self.billed_total = self.billed_total.plus(amount);
        } else if let Some(hold) = self.hold_mut(hold_until, day) {
            hold.amount = hold.amount.plus(amount);
        } else {
            self.holds.push(Hold { until: hold_until, day, amount });
        }
        let first = self.next_serial;
        self.next_serial += u64::from(placements);
        first
    }

    /// Leaves gaps for the placements made after a backup, whose tokens may still come in.
    pub fn skip_serials(&mut self, gaps: u64) {
        self.next_serial += gaps * RESTORE_GAP;
    }

    /// The same for a bidder that stays, though a shard that is lost may have adopted it.
    pub(crate) fn skip_lost_serials(&mut self) {
        self.next_serial += LOST_MOVE_GAP;
    }

    /// Call when it is opened.
    pub(crate) fn begin_serials(&mut self, generation: u16) {
        self.next_serial = u64::from(generation) << GENERATION_SHIFT;
    }

    /// False for a placement of an earlier account with this id, whose events were lost with it.
    pub(crate) fn could_have_placed(&self, serial: u64) -> bool {
        serial >> GENERATION_SHIFT == self.next_serial >> GENERATION_SHIFT
    }

    /// Gives back one placement's share of a pool, unless the pool has lapsed.
    pub fn release(&mut self, until: i64, day: BudgetDay, amount: Micros) {
        if let Some(hold) = self.hold_mut(until, day) {
            hold.amount = hold.amount.minus(amount);
        }
    }

    fn hold_mut(&mut self, until: i64, day: BudgetDay) -> Option<&mut Hold> {
        self.holds.iter_mut().rfind(|hold| (hold.until, hold.day) == (until, day))
    }

    /// Bills as much of a price as its day and its wallet have left, and returns that.
    pub fn bill(&mut self, day: BudgetDay, price: Micros, wallet_balance: Micros) -> Micros {
        let totals = *self.totals_mut(day);
        let billed = price.min(self.billable(&totals)).min(wallet_balance);
        let totals = self.totals_mut(day);
        totals.figures.billed = totals.figures.billed.plus(billed);
        totals.unbilled = totals.unbilled.plus(price.minus(billed));
        self.billed_total = self.billed_total.plus(billed);
        billed
    }

    /// Adds to today's hour and wallet what has been added to its totals.
    #[inline]
    pub(crate) fn break_down_today(
        &mut self,
        now: i64,
        calendar: &Calendar,
        figures: Figures,
    ) -> &mut DayRows {
        let start = || calendar.today(&self.day_zone).map_or(0, |day| day.start);
        let rows = self.breakdowns.open(self.today.day, start);
        rows.add(now, self.wallet.map_or(0, |it| it.1.get()), figures);
        rows
    }

    /// A day with no totals, as after a restore from an older backup, has a budget of zero.
    pub fn totals_mut(&mut self, day: BudgetDay) -> &mut DayTotals {
        if day == self.today.day {
            return &mut self.today;
        }
        self.unsaved_days.insert(day);
        self.past.entry(day).or_insert(DayTotals { day, ..DayTotals::default() })
    }
}
