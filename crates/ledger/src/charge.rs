//! Takes the money for showings, or refuses. Promise 1 is kept here.

use allot_api::v1::Exclusion;
use allot_auction::{AT_ONCE, Micros, warm};
use allot_wire::Charge;
use allot_wire::pb::{Charged, Charges, Receipt, Verdicts, verdict};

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
    pub(crate) fn charge(&mut self, charges: &Charges) -> Charged {
        let (mut verdicts, mut docket) = (Verdicts::default(), None);
        for some in charges.iter().collect::<Vec<_>>().chunks(AT_ONCE) {
            let bidders: Vec<_> = some.iter().map(|it| self.accounts.find(it.bidder_id)).collect();
            warm(bidders.iter().flatten().map(|bidder| self.accounts[*bidder].left()));
            for (charge, bidder) in some.iter().zip(bidders) {
                verdicts.push(self.charge_once(charge, bidder, &mut docket));
            }
        }
        if let Some(docket) = docket {
            docket.close(&mut self.verdicts);
        }
        let key = self.charter.as_ref().and_then(|charter| charter.keys.first().cloned());
        Charged { verdicts: Some(verdicts), key }
    }

    /// A keyed charge's refusal is remembered like its receipt: a router that was refused gives the
    /// slot to another bidder, so a late copy must not succeed after a raise or a lapsed hold.
    fn charge_once(
        &mut self,
        charge: &Charge<'_>,
        bidder: Option<Handle>,
        docket: &mut Option<Docket>,
    ) -> verdict::Kind {
        let Some(key) = charge.key else { return self.make(charge, bidder) };
        if let Some(other) = docket.take_if(|docket| !docket.covers(key)) {
            other.close(&mut self.verdicts);
        }
        let docket = docket.get_or_insert_with(|| Docket::open(&self.verdicts, key));
        if let Some(verdict) = docket.get(key) {
            return verdict;
        }
        if self.steady > key.valid_until {
            return verdict::Kind::Forgotten(true);
        }
        let verdict = self.make(charge, bidder);
        docket.add(key, verdict);
        verdict
    }

    fn make(&mut self, charge: &Charge<'_>, bidder: Option<Handle>) -> verdict::Kind {
        let Ok(bidder) = self.check(charge, bidder) else { return verdict::Kind::Refused(true) };
        let (time, hold) = (self.token_time(), i64::from(self.settings.hold_seconds));
        let step = (hold / HOLD_STEPS).max(1);
        let hold_until = (time + hold + step - 1) / step * step;
        let serial =
            self.accounts.edit(bidder, |it| it.show(charge.showings, charge.amount, hold_until));
        verdict::Kind::Receipt(Receipt {
            serial,
            day: self.accounts[bidder].today.day.0,
            time,
            hold_seconds: (hold_until - time) as u32,
            impression_seconds: self.settings.impression_window_seconds,
            click_seconds: self.settings.click_window_seconds,
        })
    }

    fn check(&self, charge: &Charge<'_>, bidder: Option<Handle>) -> Result<Handle, Refusal> {
        let bidder = bidder.ok_or(Refusal::UnknownBidder)?;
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
        let needs = charge.needs.max(Micros::ONE);
        let left = account.left_at(self.now, &self.calendar);
        if left < needs {
            return Err(Refusal::OverBudget { left, needs });
        }
        Ok(bidder)
    }
}
