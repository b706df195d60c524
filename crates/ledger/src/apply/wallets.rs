//! Creates wallets, moves money into and out of them, and lets bidders join and leave them.

use allot_api::v1::{
    CreditWalletRequest, PutWalletRequest, StatementLineKind, WithdrawFromWalletRequest,
};
use allot_auction::Micros;
use allot_protocol::pb::{Rejection, StoredName, WalletChanged};
use allot_protocol::{DEFAULT_ZONE, Partition, name_of};

use crate::state::breakdown::Dimension;
use crate::state::wallet::{Transfer, Wallet, WalletHandle};

use crate::{AccountHandle, Ledger};

impl Ledger {
    pub(crate) fn own_wallet(&self, id: &str) -> Result<WalletHandle, Rejection> {
        self.owns_partition(Partition::of_wallet(id)).then_some(()).ok_or_else(Rejection::moved)?;
        self.accounts.wallets.find(id).ok_or_else(|| Rejection::no_wallet(id))
    }

    pub(super) fn put_wallet(&mut self, put: PutWalletRequest) -> Result<WalletChanged, Rejection> {
        let PutWalletRequest { id, time_zone, low_balance_micros, remove_low_balance, must_exist } =
            put;
        let found = match self.own_wallet(&id) {
            Err(rejection) if must_exist || rejection == Rejection::moved() => {
                return Err(rejection);
            }
            found => found.ok(),
        };
        let old_zone = found.map_or(DEFAULT_ZONE, |it| &self.accounts.wallets[it].zone);
        let zone = time_zone.unwrap_or_else(|| old_zone.into());
        let today = self.calendar.today(&zone).map(|it| it.date);
        let today = today.ok_or_else(|| {
            Rejection::invalid(format!("the shard does not know time zone {zone:?}"))
        })?;
        let handle = self.accounts.wallets.place_of(&id);
        self.accounts.wallets.edit(handle, |wallet| {
            wallet.zone = zone;
            if today > wallet.today {
                wallet.begin_day(today);
            }
            let kept = wallet.low_balance.filter(|_| !remove_low_balance);
            wallet.low_balance = low_balance_micros.map(Micros::clamped).or(kept);
        });
        Ok(WalletChanged { wallet: Some(self.wallet(handle)), repeated: found.is_some() })
    }

    pub(super) fn credit(
        &mut self,
        credit: CreditWalletRequest,
    ) -> Result<WalletChanged, Rejection> {
        let CreditWalletRequest { id, amount_micros, key, reason } = credit;
        let amount = Micros::clamped(amount_micros);
        self.transfer(&id, (StatementLineKind::Credit, amount.get()), (key, reason), |wallet| {
            check_room(wallet, amount)
        })
    }

    pub(super) fn withdraw(
        &mut self,
        withdrawal: WithdrawFromWalletRequest,
    ) -> Result<WalletChanged, Rejection> {
        let WithdrawFromWalletRequest { id, amount_micros, key, reason } = withdrawal;
        let amount = Micros::clamped(amount_micros);
        let line = (StatementLineKind::Withdrawal, -amount.get());
        self.transfer(&id, line, (key, reason), |wallet| {
            if amount <= wallet.left() {
                return Ok(());
            }
            Err(Rejection::not_now(format!(
                "wallet {id:?} has {}, of which {} is held, so {amount} cannot be withdrawn",
                wallet.balance,
                wallet.held()
            )))
        })
    }

    /// A repeat gets its first answer whatever the balance is by now, so it is looked for before `check`.
    fn transfer(
        &mut self,
        id: &str,
        (kind, micros): (StatementLineKind, i64),
        (key, reason): (String, String),
        check: impl FnOnce(&Wallet) -> Result<(), Rejection>,
    ) -> Result<WalletChanged, Rejection> {
        let handle = self.own_wallet(id)?;
        let wallet = &self.accounts.wallets[handle];
        let repeated = match wallet.statement.with_key(&key) {
            Some(line) if line.micros != micros => {
                return Err(Rejection::already_exists(format!(
                    "wallet {id:?} has had key {key:?} already, for a {} of {}",
                    name_of(line.kind),
                    Micros::clamped(line.micros.abs())
                )));
            }
            line => line.is_some(),
        };
        if !repeated {
            check(wallet)?;
            let transfer = Transfer { time: self.now, key, reason, bidder_id: String::new() };
            self.accounts.wallets.edit(handle, |it| it.transfer(kind, micros, transfer));
        }
        Ok(WalletChanged { wallet: Some(self.wallet(handle)), repeated })
    }

    /// Fails as moved if the bidder must go to another shard first. An empty `wallet` is none.
    pub(super) fn check_can_join(&self, bidder_id: &str, wallet: &str) -> Result<(), Rejection> {
        match wallet {
            "" if self.owns_partition(Partition::of_bidder(bidder_id)) => Ok(()),
            "" => Err(Rejection::moved()),
            id => self.own_wallet(id).map(drop),
        }
    }

    pub(super) fn change_wallet(&mut self, bidder: AccountHandle, wallet: Option<String>) {
        let account = &self.accounts[bidder];
        if account.terms.wallet == wallet {
            return;
        }
        let (id, day) = (account.id.clone(), account.today.day.0);
        let old = account.wallet_key().zip(account.terms.wallet.clone());
        if let Some((key, name)) = old.filter(|_| !account.breakdowns.is_empty()) {
            let name = StoredName { day, name, ad_id: String::new() };
            self.accounts.edit_breakdowns(bidder).keep_name((Dimension::Wallet, key.get()), name);
        }
        self.set_mark(id.as_str(), wallet.is_some());
        self.accounts.set_wallet(bidder, wallet);
    }
}

pub(super) fn check_room(wallet: &Wallet, amount: Micros) -> Result<(), Rejection> {
    wallet.has_room_for(amount).then_some(()).ok_or_else(|| {
        Rejection::not_now(format!(
            "wallet {:?} would be above the limit of {}",
            wallet.id,
            Micros::LIMIT
        ))
    })
}
