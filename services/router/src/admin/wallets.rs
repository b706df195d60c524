//! Wallets and refunds.

use allot_api::v1::{
    CreditWalletRequest, CreditWalletResponse, GetStatementRequest, GetStatementResponse,
    GetWalletRequest, GetWalletResponse, ListRefundsRequest, ListRefundsResponse,
    ListWalletsRequest, ListWalletsResponse, PutWalletRequest, PutWalletResponse, RefundRequest,
    RefundResponse, WithdrawFromWalletRequest, WithdrawFromWalletResponse,
};
use allot_protocol::pb::{ReadResult, WalletChanged, command, outcome, read};
use allot_protocol::{Partition, ShardId, limits};
use tokio::time::Instant;
use tonic::Status;

use super::pages::{check_days, first_page, page};
use crate::Router;

/// Well above any token, of a placement or of a page.
const TOKEN_BYTES: usize = 2048;

impl Router {
    pub async fn put_wallet(
        &self,
        mut request: PutWalletRequest,
    ) -> Result<PutWalletResponse, Status> {
        check_put(&mut request).map_err(Status::invalid_argument)?;
        let id = request.id.clone();
        let WalletChanged { wallet, repeated } =
            self.change_wallet(&id, command::Kind::PutWallet(request)).await?;
        Ok(PutWalletResponse { wallet, created: !repeated })
    }

    pub async fn credit_wallet(
        &self,
        request: CreditWalletRequest,
    ) -> Result<CreditWalletResponse, Status> {
        let CreditWalletRequest { id, amount_micros, key, reason } = &request;
        limits::transfer(*amount_micros, key, reason).map_err(Status::invalid_argument)?;
        let WalletChanged { wallet, repeated } =
            self.change_wallet(id, command::Kind::Credit(request.clone())).await?;
        Ok(CreditWalletResponse { wallet, repeated })
    }

    pub async fn withdraw_from_wallet(
        &self,
        request: WithdrawFromWalletRequest,
    ) -> Result<WithdrawFromWalletResponse, Status> {
        let WithdrawFromWalletRequest { id, amount_micros, key, reason } = &request;
        limits::transfer(*amount_micros, key, reason).map_err(Status::invalid_argument)?;
        let WalletChanged { wallet, repeated } =
            self.change_wallet(id, command::Kind::Withdraw(request.clone())).await?;
        Ok(WithdrawFromWalletResponse { wallet, repeated })
    }

    pub async fn get_wallet(&self, request: GetWalletRequest) -> Result<GetWalletResponse, Status> {
        let mut result = self.read_wallet(&request.id, read::Kind::Wallet(request.clone())).await?;
        Ok(GetWalletResponse { wallet: result.wallets.pop(), bidder_ids: result.wallet_bidder_ids })
    }

    pub async fn list_wallets(
        &self,
        mut request: ListWalletsRequest,
    ) -> Result<ListWalletsResponse, Status> {
        let size = page(&mut request.page_size, &request.page_token, limits::ITEMS_PER_PAGE)?;
        let results = self.read_all(read::Kind::Wallets(request)).await?;
        let wallets = results.into_iter().flat_map(|result| result.wallets).collect();
        let (wallets, next_page_token) = first_page(wallets, size, |wallet| &wallet.id);
        Ok(ListWalletsResponse { wallets, next_page_token })
    }

    pub async fn statement(
        &self,
        request: GetStatementRequest,
    ) -> Result<GetStatementResponse, Status> {
        check_days(&request.first_day, &request.last_day)?;
        limits::length("the page token", &request.page_token, TOKEN_BYTES)
            .map_err(Status::invalid_argument)?;
        let result =
            self.read_wallet(&request.wallet_id, read::Kind::Statement(request.clone())).await?;
        Ok(result.statement.unwrap_or_default())
    }

    pub async fn refund(&self, request: RefundRequest) -> Result<RefundResponse, Status> {
        let RefundRequest { bidder_id, amount_micros, key, reason, token } = &request;
        let checked = limits::transfer(*amount_micros, key, reason);
        checked
            .and(limits::length("the token", token, TOKEN_BYTES))
            .map_err(Status::invalid_argument)?;
        match self
            .at_owner(bidder_id, |shard| {
                self.command(shard, command::Kind::Refund(request.clone()))
            })
            .await?
        {
            Some(outcome::Kind::Refunded(response)) => Ok(response),
            _ => Err(super::wrong_outcome()),
        }
    }

    pub async fn list_refunds(
        &self,
        request: ListRefundsRequest,
    ) -> Result<ListRefundsResponse, Status> {
        limits::length("the page token", &request.page_token, TOKEN_BYTES)
            .map_err(Status::invalid_argument)?;
        let ask = |shard| self.read(shard, read::Kind::Refunds(request.clone()));
        Ok(self.at_owner(&request.bidder_id, ask).await?.refunds.unwrap_or_default())
    }

    async fn change_wallet(&self, id: &str, kind: command::Kind) -> Result<WalletChanged, Status> {
        match self.at_wallet(id, |shard| self.command(shard, kind.clone())).await? {
            Some(outcome::Kind::WalletChanged(changed)) => Ok(changed),
            _ => Err(super::wrong_outcome()),
        }
    }

    async fn read_wallet(&self, id: &str, kind: read::Kind) -> Result<ReadResult, Status> {
        self.at_wallet(id, |shard| self.read(shard, kind.clone())).await
    }

    /// Asks a wallet's shard, and its new one if it has moved.
    async fn at_wallet<T, F: Future<Output = Result<T, Status>>>(
        &self,
        id: &str,
        ask: impl Fn(ShardId) -> F,
    ) -> Result<T, Status> {
        limits::wallet_id(id).map_err(Status::invalid_argument)?;
        let since = Instant::now();
        loop {
            let shard = self.layout().await?.owner(Partition::of_wallet(id));
            match ask(shard).await {
                Err(failure) if self.has_moved(shard, &failure, since).await? => {}
                done => return done,
            }
        }
    }
}

/// Also corrects the spelling of the zone.
fn check_put(request: &mut PutWalletRequest) -> Result<(), String> {
    request.time_zone = request.time_zone.as_deref().map(limits::time_zone).transpose()?;
    limits::amount("the low balance", request.low_balance_micros())?;
    match request.remove_low_balance && request.low_balance_micros.is_some() {
        true => Err("the low balance is both set and removed".into()),
        false => Ok(()),
    }
}
