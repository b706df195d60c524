//! Takes the money for showings, or refuses. Promise 1 is kept here.

use allot_api::v1::Exclusion;
use allot_auction::Micros;
use allot_wire::pb::{Charge, Charges, Receipt, Verdict, Verdicts, verdict};

use crate::Ledger;
use crate::account::Handle;
use crate::verdicts::Docket;

/// Holds lapse in this many steps, which bounds the pools of one bidder.
const HOLD_STEPS: i64 = 60;

/// Why a charge was not made.
#[derive(Debug, PartialEq, Eq)]
enum Refusal {
    UnknownBidder,
    OlderSettings,
    BidderChanged,
    Inactive(Exclusion),
    OverBudget { left: Micros, needs: Micros },
}

impl Ledger {
    pub(crate) fn charge(&mut self, charges: Charges) -> Verdicts {
        let mut docket = None;
        let verdicts = charges.charges.iter().map(|it| self.charge_once(it, &mut docket)).collect();
        if let Some(docket) = docket {
            docket.close(&mut self.verdicts);
        }
        Verdicts { verdicts, key: self.charter.as_ref().and_then(|it| it.keys.first().cloned()) }
    }

    /// A keyed charge's refusal is remembered like its receipt: a router that was refused gives the
    /// slot to another bidder, so a late copy must not succeed after a raise or a lapsed hold.
    fn charge_once(&mut self, charge: &Charge, docket: &mut Option<Docket>) -> Verdict {
        let verdict = |made: Option<_>| {
            made.map_or(verdict::Kind::Refused(true), verdict::Kind::Receipt).into()
        };
        let Some(key) = charge.key else { return verdict(self.make(charge).ok()) };
        if let Some(other) = docket.take_if(|docket| !docket.covers(key)) {
            other.close(&mut self.verdicts);
        }
        let docket = docket.get_or_insert_with(|| Docket::open(&self.verdicts, key));
        if let Some(verdict) = docket.get(key) {
            return verdict;
        }
        if self.steady > key.valid_until {
            return verdict::Kind::Forgotten(true).into();
        }
        let made = self.make(charge).ok();
        docket.add(key, made);
        verdict(made)
    }

    fn make(&mut self, charge: &Charge) -> Result<Receipt, Refusal> {
        let bidder = self.check(charge)?;
        let hold = i64::from(self.settings.hold_seconds);
        let step = (hold / HOLD_STEPS).max(1);
        let hold_until = (self.now + hold + step - 1) / step * step;
        let amount = Micros::clamped(charge.amount_micros);
        let serial = self.accounts.edit(bidder, |it| it.show(charge.showings, amount, hold_until));
        Ok(Receipt {
            serial,
            day: self.accounts[bidder].today.day.0,
            time: self.now,
            hold_seconds: (hold_until - self.now) as u32,
            impression_seconds: self.settings.impression_window_seconds,
            click_seconds: self.settings.click_window_seconds,
        })
    }

    fn check(&self, charge: &Charge) -> Result<Handle, Refusal> {
        let bidder = self.accounts.find_live(&charge.bidder_id).ok_or(Refusal::UnknownBidder)?;
        let account = &self.accounts[bidder];
        if charge.settings_version < self.settings.version {
            return Err(Refusal::OlderSettings);
        }
        if charge.revision != account.revision {
            return Err(Refusal::BidderChanged);
        }
        if let Some(reason) = account.inactive(self.now) {
            return Err(Refusal::Inactive(reason));
        }
        let needs = Micros::clamped(charge.needs_micros.max(charge.amount_micros)).max(Micros::ONE);
        let left = account.left_at(self.now, &self.calendar);
        if left < needs {
            return Err(Refusal::OverBudget { left, needs });
        }
        Ok(bidder)
    }
}
