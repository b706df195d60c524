//! Bills impressions and clicks, and counts them and conversions, each at most once.

use allot_api::v1::{
    Billing, Event, EventKind, EventOutcome, EventResult, ReportEventsRequest, ReportEventsResponse,
};
use allot_auction::Micros;
use allot_protocol::pb::Claims;
use allot_protocol::{BudgetDay, CONVERSION_SECONDS, Token};

use crate::state::account::Figures;
use crate::{AccountHandle, Ledger};

impl Ledger {
    pub(super) fn bill(&mut self, request: &ReportEventsRequest) -> ReportEventsResponse {
        let results = request.events.iter().map(|event| {
            let (outcome, billed) = self.bill_once(event).unwrap_or_else(|it| (it, Micros::ZERO));
            EventResult { outcome: outcome.into(), billed_micros: billed.get() }
        });
        ReportEventsResponse { results: results.collect() }
    }

    pub(super) fn has_signed(&self, token: &Token) -> bool {
        self.signers.iter().any(|signer| signer.signed(token))
    }

    fn bill_once(&mut self, event: &Event) -> Result<(EventOutcome, Micros), EventOutcome> {
        let token = Token::parse(&event.token).ok_or(EventOutcome::Invalid)?;
        // Only the owner is sure to have the key that signed it.
        if !self.owns(&token.claims.bidder_id) {
            return Err(EventOutcome::Retry);
        }
        let claims =
            self.has_signed(&token).then_some(token.claims).ok_or(EventOutcome::Invalid)?;
        let mut receipt = claims.receipt.ok_or(EventOutcome::Invalid)?;
        let bidder = self.accounts.find(&claims.bidder_id);
        let bidder = bidder
            .filter(|bidder| self.accounts[*bidder].could_have_placed(receipt.serial))
            .ok_or(EventOutcome::Invalid)?;
        receipt.time += self.accounts[bidder].token_lag;
        let (kind, mut day) = (event.kind(), BudgetDay(receipt.day));
        if self.rewound > 0 || self.accounts[bidder].token_lag != 0 {
            day = day.min(self.accounts[bidder].today.day);
        }
        let mut figures = Figures::default();
        let (counts, window) = match (kind, claims.billing()) {
            (EventKind::Unspecified, _) => return Err(EventOutcome::Invalid),
            (EventKind::Conversion, _) if self.version < 2 => return Err(EventOutcome::Invalid),
            (EventKind::Impression, billing)
                if self.version < 2 && billing != Billing::Impression =>
            {
                return Err(EventOutcome::NotBillable);
            }
            (EventKind::Impression, _) => (&mut figures.impressions, receipt.impression_seconds),
            (EventKind::Click, _) => (&mut figures.clicks, receipt.click_seconds),
            (EventKind::Conversion, _) => {
                figures.value =
                    Micros::new(event.value_micros).map_err(|_| EventOutcome::Invalid)?;
                let own = Some(receipt.conversion_seconds).filter(|it| *it > 0);
                (&mut figures.conversions, own.unwrap_or(CONVERSION_SECONDS))
            }
        };
        // Version 1 counted no impressions.
        *counts = u64::from(self.version >= 2 || kind == EventKind::Click);
        let is_billable = matches!(
            (kind, claims.billing()),
            (EventKind::Impression, Billing::Impression) | (EventKind::Click, Billing::Click)
        );
        let not_counted = |outcome| {
            Err(if is_billable || kind == EventKind::Conversion {
                outcome
            } else {
                EventOutcome::NotBillable
            })
        };

        // The window is the token's own, so a longer setting cannot revive a forgotten serial.
        let until = receipt.time + i64::from(window);
        if self.token_time() > until {
            return not_counted(EventOutcome::Expired);
        }
        if !self.serials.insert(bidder, kind, receipt.serial, until) {
            return not_counted(EventOutcome::Duplicate);
        }
        if kind == EventKind::Click && claims.learned {
            let (now, time) = (self.token_time(), self.learning_time());
            self.learning.edit(bidder).add_click(claims.bid, receipt.time, now, time);
        }
        self.accounts.edit(bidder, |account| account.totals_mut(day).figures.add(figures));
        if is_billable {
            let hold_until = receipt.time + i64::from(receipt.hold_seconds);
            figures.billed = self.bill_placement(bidder, &claims, day, hold_until);
        }
        let wallet = self.accounts[bidder].wallet_key().map_or(0, |key| key.get());
        if let Some(rows) = self.accounts.edit_breakdowns(bidder).edit(day) {
            rows.add(receipt.time - self.rewound, wallet, figures);
            rows.add_to_bid(claims.bid, figures);
        }
        let outcome = match figures.billed.get() {
            _ if kind == EventKind::Conversion => EventOutcome::Counted,
            _ if !is_billable => EventOutcome::NotBillable,
            billed if billed == claims.price_micros => EventOutcome::Billed,
            _ => EventOutcome::PartlyBilled,
        };
        Ok((outcome, figures.billed))
    }

    /// Releases a placement's hold, and bills as much of its price as there is money for.
    fn bill_placement(
        &mut self,
        bidder: AccountHandle,
        claims: &Claims,
        day: BudgetDay,
        hold_until: i64,
    ) -> Micros {
        let balance = self.accounts.wallet_of(bidder).map_or(Micros::MAX, |it| it.balance);
        let billed = self.accounts.edit(bidder, |account| {
            account.release(hold_until, day, Micros::clamped(claims.held_micros));
            account.bill(day, Micros::clamped(claims.price_micros), balance)
        });
        self.take_in_bill(bidder, billed);
        billed
    }
}
