//! Gives a bidder money back, once for each key and once for each placement.

use allot_api::v1::{Refund, RefundRequest, RefundResponse, StatementLineKind};
use allot_auction::Micros;
use allot_protocol::Token;
use allot_protocol::pb::{Claims, Rejection, StoredRefund};

use super::wallets::check_room;
use crate::state::account::Figures;
use crate::state::wallet::Transfer;
use crate::{AccountHandle, Ledger};

impl Ledger {
    pub(super) fn refund(&mut self, request: RefundRequest) -> Result<RefundResponse, Rejection> {
        let RefundRequest { bidder_id: id, amount_micros, key, reason, token } = request;
        let bidder = self.own_account(&id)?;
        let claims = (!token.is_empty()).then(|| self.placement_of(&id, &token)).transpose()?;
        let serial = claims.as_ref().and_then(|it| it.receipt).map(|it| it.serial);
        let (account, amount) = (&self.accounts[bidder], Micros::clamped(amount_micros));

        if let Some(stored) = account.refunds.as_ref().and_then(|it| it.with_key(&key)) {
            let refund = stored.refund.clone().unwrap_or_default();
            if (refund.amount_micros, stored.serial) != (amount.get(), serial) {
                let amount = Micros::clamped(refund.amount_micros);
                return Err(Rejection::already_exists(format!(
                    "bidder {id:?} has had key {key:?} already, for another refund, of {amount}"
                )));
            }
            return Ok(RefundResponse { refund: Some(refund), repeated: true });
        }
        self.check_refund(bidder, amount, claims.as_ref())?;

        let (day, wallet_id) =
            (account.today.day.to_string(), account.terms.wallet.clone().unwrap_or_default());
        let refund =
            Refund { key, amount_micros: amount.get(), reason, time: self.now, day, wallet_id };
        if let Some((wallet, _)) = account.wallet {
            let Refund { time, key, reason, .. } = refund.clone();
            let transfer = Transfer { time, key, reason, bidder_id: id };
            self.accounts
                .wallets
                .edit(wallet, |it| it.transfer(StatementLineKind::Refund, amount.get(), transfer));
        }
        let (figures, breaks_down) =
            (Figures { refunded: amount, ..Figures::default() }, self.keeps_breakdowns());
        self.accounts.edit(bidder, |account| {
            account.refunded_total = account.refunded_total.plus(amount);
            account.today.figures.add(figures);
            account
                .refunds
                .get_or_insert_default()
                .push(StoredRefund { refund: Some(refund.clone()), serial });
            if breaks_down {
                let rows = account.break_down_today(self.now, &self.calendar, figures);
                rows.add_to_bid(claims.map_or(0, |it| it.bid), figures);
            }
        });
        Ok(RefundResponse { refund: Some(refund), repeated: false })
    }

    /// A token of any age will do.
    fn placement_of(&self, id: &str, token: &str) -> Result<Claims, Rejection> {
        match Token::parse(token) {
            Some(token) if token.claims.bidder_id != id => Err(Rejection::invalid(format!(
                "the token is of bidder {:?}, not of {id:?}",
                token.claims.bidder_id
            ))),
            Some(token) if self.has_signed(&token) => Ok(token.claims),
            _ => Err(Rejection::invalid("this cluster did not issue the token".into())),
        }
    }

    fn check_refund(
        &self,
        bidder: AccountHandle,
        amount: Micros,
        placement: Option<&Claims>,
    ) -> Result<(), Rejection> {
        let account = &self.accounts[bidder];
        if let Some(claims) = placement {
            let serial = claims.receipt.unwrap_or_default().serial;
            if !account.could_have_placed(serial) {
                let cause = "the token is from before the bidder was lost with its shard";
                return Err(Rejection::invalid(cause.into()));
            }
            let earlier =
                account.refunds.as_ref().and_then(|it| it.of_placement(serial)?.refund.as_ref());
            if let Some(Refund { key, day, .. }) = earlier {
                let cause = format!("the placement was refunded on {day}, with key {key:?}");
                return Err(Rejection::already_exists(cause));
            }
            let price = Micros::clamped(claims.price_micros);
            if amount > price {
                let cause = format!("{amount} is more than the placement's price of {price}");
                return Err(Rejection::invalid(cause));
            }
        }
        if account.refunded_total.plus(amount) > account.billed_total {
            return Err(Rejection::not_now(format!(
                "bidder {:?} has been billed {} and refunded {}, so {amount} cannot be refunded",
                account.id.as_str(),
                account.billed_total,
                account.refunded_total
            )));
        }
        self.accounts.wallet_of(bidder).map_or(Ok(()), |wallet| check_room(wallet, amount))
    }
}
