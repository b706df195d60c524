//! Wallets, their statements, and refunds.

use allot_api::v1::{
    self, Exclusion, GetStatementRequest, GetStatementResponse, ListRefundsResponse, StatementLine,
    StatementLineKind,
};
use allot_auction::Micros;
use allot_protocol::limits::ITEMS_PER_PAGE;
use allot_protocol::pb::Rejection;

use super::report::days_between;
use crate::state::wallet::{Line, Transfer, Wallet, WalletHandle};
use crate::{Account, AccountHandle, Ledger};

/// These pages' token is the place of their first item.
fn place_of(token: &str) -> Result<usize, Rejection> {
    let place = if token.is_empty() { Ok(0) } else { token.parse() };
    place.map_err(|_| Rejection::invalid("the page token is not one that this call gave".into()))
}

impl Ledger {
    pub(crate) fn wallet(&self, handle: WalletHandle) -> v1::Wallet {
        let wallet = &self.accounts.wallets[handle];
        v1::Wallet {
            id: wallet.id.clone(),
            balance_micros: wallet.balance.get(),
            held_micros: wallet.held().get(),
            time_zone: wallet.zone.clone(),
            day: wallet.today.to_string(),
            billed_today_micros: wallet.billed_today.get(),
            bidder_count: self.bidders_in(wallet).count() as u32,
            low_balance_micros: wallet.low_balance.map(Micros::get),
            low: self.is_low(wallet),
        }
    }

    fn bidders_in<'a>(&'a self, wallet: &'a Wallet) -> impl Iterator<Item = &'a Account> {
        wallet.bidders.iter().map(|it| &self.accounts[*it]).filter(|it| !it.deleted)
    }

    /// A bidder that is only outside its schedule will want money again soon.
    fn is_low(&self, wallet: &Wallet) -> bool {
        let is_active = |it: &Account| {
            matches!(it.inactive_reason(self.moment()), None | Some(Exclusion::OutsideSchedule))
        };
        wallet.left() <= wallet.low_balance() && self.bidders_in(wallet).any(is_active)
    }

    /// How many of its wallets are nearly empty.
    pub fn low_wallets(&self) -> usize {
        let wallets = &self.accounts.wallets;
        wallets.after("").filter(|it| self.is_low(&wallets[*it])).count()
    }

    pub(super) fn first_bidders(&self, wallet: WalletHandle, most: usize) -> Vec<String> {
        let mut ids: Vec<_> =
            self.bidders_in(&self.accounts.wallets[wallet]).map(|it| &it.id).collect();
        ids.sort_unstable();
        ids.into_iter().take(most).map(ToString::to_string).collect()
    }

    pub(super) fn statement(
        &self,
        request: &GetStatementRequest,
    ) -> Result<GetStatementResponse, Rejection> {
        let wallet = &self.accounts.wallets[self.own_wallet(&request.wallet_id)?];
        let (days, stored) =
            (days_between(&request.first_day, &request.last_day), wallet.statement.lines());
        let todays_bills = (wallet.billed_today > Micros::ZERO).then(|| Line {
            day: wallet.today,
            kind: StatementLineKind::Bills,
            micros: -wallet.billed_today.get(),
            balance: wallet.balance.get(),
            transfer: None,
        });
        let first = stored.partition_point(|line| line.day < *days.start());
        let first = first.max(place_of(&request.page_token)?).min(stored.len());
        let opening_balance_micros = match wallet.today < *days.start() {
            true => wallet.balance.get(),
            false => wallet.statement.balance_after(first),
        };
        let mut rest =
            stored[first..].iter().chain(&todays_bills).take_while(|it| days.contains(&it.day));
        let lines: Vec<_> = rest.by_ref().take(ITEMS_PER_PAGE).map(statement_line).collect();
        Ok(GetStatementResponse {
            opening_balance_micros,
            closing_balance_micros: lines
                .last()
                .map_or(opening_balance_micros, |it| it.balance_micros),
            next_page_token: rest
                .next()
                .map(|_| (first + lines.len()).to_string())
                .unwrap_or_default(),
            lines,
        })
    }

    pub(super) fn refunds(
        &self,
        bidder: AccountHandle,
        page_token: &str,
    ) -> Result<ListRefundsResponse, Rejection> {
        let all = self.accounts[bidder].refunds.as_ref().map_or(&[][..], |it| it.all());
        let first = place_of(page_token)?.min(all.len());
        let end = all.len().min(first + ITEMS_PER_PAGE);
        Ok(ListRefundsResponse {
            refunds: all[first..end].iter().filter_map(|it| it.refund.clone()).collect(),
            next_page_token: if end < all.len() { end.to_string() } else { String::new() },
        })
    }
}

fn statement_line(line: &Line) -> StatementLine {
    let Transfer { time, key, reason, bidder_id } =
        line.transfer.as_deref().cloned().unwrap_or_default();
    StatementLine {
        day: line.day.to_string(),
        kind: line.kind.into(),
        amount_micros: line.micros,
        balance_micros: line.balance,
        time,
        key,
        reason,
        bidder_id,
    }
}
