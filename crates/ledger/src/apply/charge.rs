//! Takes the money for placements, or refuses. It keeps the promise that no budget is overspent, and
//! no wallet overdrawn.

use allot_api::v1::{Billing, Exclusion};
use allot_auction::{Fraction, Micros, PREFETCH_BATCH, prefetch};
use allot_protocol::pb::charge_result::Kind as ChargeResult;
use allot_protocol::pb::{
    self, ChargeKey, ChargeResults, Charged, Charges, Receipt, RefusalReason,
};
use allot_protocol::{CONVERSION_SECONDS, Charge, ShardId, name_of};

use crate::state::account::{Figures, Moment};
use crate::state::breakdown::Dimension;
use crate::state::dedup::DedupBlock;
use crate::{AccountHandle, Ledger};

/// Holds lapse in this many steps, which bounds the pools of one bidder.
const HOLD_STEPS: i64 = 60;

/// Why a charge was not made. The router puts it into its metrics and traces.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("there is no such bidder")]
    UnknownBidder,
    #[error("the settings changed after the auction")]
    OlderSettings,
    #[error("the bidder was edited after the auction")]
    BidderChanged,
    #[error("the bidder is out ({})", name_of(.0))]
    Inactive(Exclusion),
    #[error("the bidder has {left} left, and needs {needs}")]
    OverBudget { left: Micros, needs: Micros },
    #[error("the bidder's wallet has {left} left, and it needs {needs}")]
    WalletEmpty { left: Micros, needs: Micros },
    #[error("an earlier copy of the charge was refused")]
    RefusedBefore,
    #[error("the user has had all that the frequency cap allows, or there is no room to count it")]
    FrequencyCap,
    #[error("the bidder is moving to another shard, or has moved")]
    Moved,
}

impl From<Refusal> for pb::Refusal {
    fn from(refusal: Refusal) -> Self {
        let reason = match refusal {
            Refusal::UnknownBidder => RefusalReason::UnknownBidder,
            Refusal::OlderSettings => RefusalReason::OlderSettings,
            Refusal::BidderChanged => RefusalReason::BidderChanged,
            Refusal::Inactive(_) => RefusalReason::Inactive,
            Refusal::OverBudget { .. } => RefusalReason::OverBudget,
            Refusal::WalletEmpty { .. } => RefusalReason::WalletEmpty,
            Refusal::RefusedBefore => RefusalReason::RefusedBefore,
            Refusal::FrequencyCap => RefusalReason::FrequencyCap,
            Refusal::Moved => RefusalReason::Moved,
        };
        Self { reason: reason.into(), message: refusal.to_string() }
    }
}

/// How a refusal is stored and sent, beside its reason.
const REFUSED: ChargeResult = ChargeResult::Refused(true);

impl Ledger {
    pub(super) fn charge(&mut self, charges: &Charges) -> Charged {
        let (mut charged, mut results, mut block) =
            (Charged::default(), ChargeResults::default(), None);
        // For each charge: its bidder, if this entry made it. Only counting by bid needs that.
        let (mut made, counts) = (Vec::new(), !charges.counted_charges.is_empty());
        // Another shard had this one's number when the router last looked, and may have charged them.
        let is_for_predecessor = self.layout().is_some_and(|it| {
            it.shard < it.shards
                && it.removal_after(ShardId(it.shard as usize), charges.epoch).is_some()
        });
        for some in charges.iter().collect::<Vec<_>>().chunks(PREFETCH_BATCH) {
            let bidders: Vec<_> = some.iter().map(|it| self.accounts.find(it.bidder_id)).collect();
            prefetch(bidders.iter().flatten().map(|bidder| self.accounts[*bidder].left()));
            for (charge, bidder) in some.iter().zip(bidders) {
                let serial = |ledger: &Self| {
                    bidder.filter(|_| counts).map(|it| ledger.accounts[it].next_serial)
                };
                let before = serial(self);
                let result = match charge.key {
                    Some(_) if is_for_predecessor => Ok(ChargeResult::Expired(true)),
                    Some(key) if charge.removal != 0 => {
                        let signer =
                            self.moves.inherited.get(&charge.removal).and_then(|it| it.key.clone());
                        charged.removed_keys.extend(signer.map(|it| (results.count() as u32, it)));
                        self.inherited_result(key, charge.removal)
                    }
                    _ => self.charge_once(charge, bidder, &mut block),
                };
                let result = result.unwrap_or_else(|refusal| {
                    charged.refusals.insert(results.count() as u32, refusal.into());
                    REFUSED
                });
                results.push(result);
                made.extend(counts.then(|| bidder.filter(|_| serial(self) != before)));
            }
        }
        self.count_by_bid(charges, &made);
        if let Some(block) = block {
            block.close(&mut self.charge_results);
        }
        Charged { results: Some(results), key: self.signing_key().cloned(), ..charged }
    }

    fn count_by_bid(&mut self, charges: &Charges, made: &[Option<AccountHandle>]) {
        let (now, time, breaks_down) =
            (self.token_time(), self.learning_time(), self.keeps_breakdowns());
        let counted =
            charges.counted().filter_map(|it| Some(((*made.get(it.charge as usize)?)?, it)));
        for some in counted.collect::<Vec<_>>().chunks(PREFETCH_BATCH) {
            let learned = some.iter().filter(|(_, it)| it.weight_ppm > 0);
            self.learning.prefetch(learned.clone().map(|(bidder, it)| (*bidder, it.bid)));
            for &(bidder, it) in learned {
                let placement =
                    (it.bid, Fraction::from_ppm(it.weight_ppm).unwrap_or(Fraction::ONE));
                let bids = self.bids.of(bidder);
                self.learning.edit(bidder).add_placement(
                    placement,
                    now,
                    time,
                    bids,
                    &self.settings,
                );
            }
            if !breaks_down {
                continue;
            }
            prefetch(some.iter().filter_map(|(bidder, it)| {
                let account = &self.accounts[*bidder];
                account.breakdowns.of(account.today.day)?.rows[Dimension::Bid as usize]
                    .prefetch(it.bid)
            }));
            for &(bidder, it) in some {
                let today = self.accounts[bidder].today.day;
                if let Some(rows) = self.accounts.edit_breakdowns(bidder).edit(today) {
                    rows.add_to_bid(
                        it.bid,
                        Figures { placements: 1, billed: it.billed, ..Figures::default() },
                    );
                }
            }
        }
    }

    /// A keyed charge's refusal is remembered like its receipt. A router that was refused gives the
    /// slot to another bidder, so a late copy must not succeed after a raise or a lapsed hold.
    fn charge_once(
        &mut self,
        charge: &Charge<'_>,
        bidder: Option<AccountHandle>,
        block: &mut Option<DedupBlock>,
    ) -> Result<ChargeResult, Refusal> {
        let Some(key) = charge.key else {
            return self.take_money(charge, bidder).map(ChargeResult::Receipt);
        };
        if let Some(other) = block.take_if(|block| !block.covers(key)) {
            other.close(&mut self.charge_results);
        }
        let block = block.get_or_insert_with(|| DedupBlock::open(&self.charge_results, key, 0));
        match block.get(key) {
            Some(ChargeResult::Refused(_)) => Err(Refusal::RefusedBefore),
            Some(result) => Ok(result),
            None if self.monotonic > key.valid_until => Ok(ChargeResult::Expired(true)),
            None => {
                let result = self.take_money(charge, bidder).map(ChargeResult::Receipt);
                block.add(key, *result.as_ref().unwrap_or(&REFUSED));
                result
            }
        }
    }

    /// What a removed shard would say. It had no bidders at the end, so it would charge nothing new.
    fn inherited_result(&self, key: ChargeKey, removal: u32) -> Result<ChargeResult, Refusal> {
        let seconds = self.moves.inherited.get(&removal).map(|it| it.seconds);
        match DedupBlock::open(&self.charge_results, key, removal).get(key) {
            Some(ChargeResult::Refused(_)) => Err(Refusal::RefusedBefore),
            Some(result) => Ok(result),
            None if seconds.is_some_and(|it| self.monotonic <= key.valid_until + it) => {
                Err(Refusal::Moved)
            }
            None => Ok(ChargeResult::Expired(true)),
        }
    }

    fn take_money(
        &mut self,
        charge: &Charge<'_>,
        bidder: Option<AccountHandle>,
    ) -> Result<Receipt, Refusal> {
        let unknown =
            || if self.owns(charge.bidder_id) { Refusal::UnknownBidder } else { Refusal::Moved };
        let bidder = bidder.ok_or_else(unknown)?;
        self.check(charge, bidder)?;
        let (time, hold) = (self.token_time(), i64::from(self.settings.hold_seconds));
        let step = (hold / HOLD_STEPS).max(1);
        let hold_until = (time + hold + step - 1) / step * step;
        let moment = Moment { now: self.now, calendar: &self.calendar, traffic: &self.traffic };
        let bills_now = self.accounts[bidder].terms.billing == Billing::Allocation;
        let billed = if bills_now { charge.amount } else { Micros::ZERO };
        let figures =
            Figures { placements: charge.placements.into(), billed, ..Figures::default() };
        let breaks_down = self.keeps_breakdowns();
        let serial = self.accounts.edit(bidder, |account| {
            account.note_due(moment);
            if breaks_down {
                account.break_down_today(moment.now, moment.calendar, figures);
            }
            account.add_placements(charge.placements, charge.amount, hold_until)
        });
        self.take_in_bill(bidder, billed);
        if charge.user != 0 {
            self.frequency.add(bidder, charge.user, time);
        }
        Ok(Receipt {
            serial,
            day: self.accounts[bidder].today.day.0,
            time: time - self.accounts[bidder].token_lag,
            hold_seconds: (hold_until - time) as u32,
            impression_seconds: self.settings.impression_window_seconds,
            click_seconds: self.settings.click_window_seconds,
            conversion_seconds: match self.settings.conversion_window_seconds {
                CONVERSION_SECONDS => 0,
                seconds => seconds,
            },
        })
    }

    fn check(&self, charge: &Charge<'_>, bidder: AccountHandle) -> Result<(), Refusal> {
        let account = &self.accounts[bidder];
        if !self.owns_account(charge.bidder_id) {
            return Err(Refusal::Moved);
        }
        if charge.settings_version < self.settings.version {
            return Err(Refusal::OlderSettings);
        }
        if charge.revision != account.revision {
            return Err(Refusal::BidderChanged);
        }
        if let Some(reason) = self.inactive_reason(bidder) {
            return Err(Refusal::Inactive(reason));
        }
        let needs = charge.needs.max(Micros::ONE);
        let funds = self.funds(bidder);
        // Several placements could run ahead by more than one price.
        if !funds.covers(needs) || charge.placements > 1 && funds.needs_lead(needs) {
            return Err(Refusal::OverBudget { left: funds.left(), needs });
        }
        if let Some(left) = self.wallet_left(bidder).filter(|left| *left < needs) {
            return Err(Refusal::WalletEmpty { left, needs });
        }
        if charge.user != 0
            && let Some(cap) = account.terms.frequency_cap
        {
            let placements = self.frequency.placements(charge.user, bidder);
            if placements >= cap.placements.into()
                || placements == 0 && self.has_no_room_for_users()
            {
                return Err(Refusal::FrequencyCap);
            }
        }
        Ok(())
    }
}
