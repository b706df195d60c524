//! Bills impressions and clicks, each at most once.

use allot_api::v1::{
    Billing, Event, EventKind, EventOutcome, EventResult, ReportEventsRequest, ReportEventsResponse,
};
use allot_auction::Micros;
use allot_protocol::{BudgetDay, Token};

use crate::Ledger;

impl Ledger {
    pub(super) fn bill(&mut self, request: &ReportEventsRequest) -> ReportEventsResponse {
        let results = request.events.iter().map(|event| {
            let (outcome, billed) = self.bill_once(event).unwrap_or_else(|it| (it, Micros::ZERO));
            EventResult { outcome: outcome.into(), billed_micros: billed.get() }
        });
        ReportEventsResponse { results: results.collect() }
    }

    fn bill_once(&mut self, event: &Event) -> Result<(EventOutcome, Micros), EventOutcome> {
        let token = Token::parse(&event.token).ok_or(EventOutcome::Invalid)?;
        // Only the owner is sure to have the key that signed it.
        if !self.owns(&token.claims.bidder_id) {
            return Err(EventOutcome::Retry);
        }
        let is_signed = self.signers.iter().any(|signer| signer.signed(&token));
        let claims = is_signed.then_some(token.claims).ok_or(EventOutcome::Invalid)?;
        let mut receipt = claims.receipt.ok_or(EventOutcome::Invalid)?;
        let bidder = self.accounts.find(&claims.bidder_id).ok_or(EventOutcome::Invalid)?;
        receipt.time += self.accounts[bidder].token_lag;
        let (kind, mut day) = (event.kind(), BudgetDay(receipt.day));
        if self.rewound > 0 || self.accounts[bidder].token_lag != 0 {
            day = day.min(self.accounts[bidder].today.day);
        }
        let (billable, window) = match (kind, claims.billing()) {
            (EventKind::Unspecified, _) => return Err(EventOutcome::Invalid),
            (EventKind::Impression, Billing::Impression) => (true, receipt.impression_seconds),
            (EventKind::Impression, _) => return Err(EventOutcome::NotBillable),
            (EventKind::Click, billing) => (billing == Billing::Click, receipt.click_seconds),
        };
        let not_billed = |outcome| Err(if billable { outcome } else { EventOutcome::NotBillable });

        // The window is the token's own, so a longer setting cannot revive a forgotten serial.
        let until = receipt.time + i64::from(window);
        if self.token_time() > until {
            return not_billed(EventOutcome::Expired);
        }
        if !self.serials.insert(bidder, kind, receipt.serial, until) {
            return not_billed(EventOutcome::Duplicate);
        }
        if kind == EventKind::Click && claims.bid != 0 {
            let (now, time) = (self.token_time(), self.learning_time());
            self.learning.edit(bidder).add_click(claims.bid, receipt.time, now, time);
        }
        self.accounts.edit(bidder, |account| {
            account.totals_mut(day).clicks += u64::from(kind == EventKind::Click);
            if !billable {
                return Err(EventOutcome::NotBillable);
            }
            let hold_until = receipt.time + i64::from(receipt.hold_seconds);
            account.release(hold_until, day, Micros::clamped(claims.held_micros));
            let price = Micros::clamped(claims.price_micros);
            let billed = account.bill(day, price);
            Ok((
                if billed == price { EventOutcome::Billed } else { EventOutcome::PartlyBilled },
                billed,
            ))
        })
    }
}
