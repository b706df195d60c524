//! Bidders and their reports, gathered from the shards that own them.

use std::collections::HashSet;

use allot_api::v1::{
    BidderUpdate, DeleteBidderRequest, GetBidderRequest, GetBidderResponse, GetReportRequest,
    GetReportResponse, ListBiddersRequest, ListBiddersResponse, PutBiddersRequest,
    PutBiddersResponse,
};
use allot_auction::{BidderId, MAX_ID_BYTES};
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::{Command, ReadResult, Rejection, command, outcome, read};
use allot_protocol::{BudgetDay, ShardId, limits};
use futures::future::join_all;
use prost::Message;
use tokio::time::Instant;
use tonic::Status;

use super::{ENTRY_BYTES, LARGE_BYTES, off_thread_if_large};
use crate::Router;
use crate::admission::Units;

impl Router {
    pub async fn put_bidders(
        &self,
        request: PutBiddersRequest,
    ) -> Result<PutBiddersResponse, Status> {
        let bytes = request.encoded_len();
        let _admission = self.admission.admit(Units::of_items(request.bidders.len(), bytes)?)?;
        let mut updates = request.bidders;
        let checked =
            off_thread_if_large(bytes, move || check_updates(&mut updates).map(|()| updates))
                .await?;
        let mut open = checked.map_err(Status::invalid_argument)?;
        let (mut total, mut since, mut is_valid) =
            (PutBiddersResponse::default(), Instant::now(), false);
        // It goes round again for the bidders that turn out to be moving.
        loop {
            let layout = self.layout().await?;
            let mut by_shard = vec![Vec::new(); layout.shards as usize];
            open.drain(..).for_each(|it| by_shard[layout.owner_of_bidder(&it.id).0].push(it));
            let mut by_shard: Vec<_> =
                layout.shard_ids().zip(by_shard).filter(|it| !it.1.is_empty()).collect();
            // A shard checks one entry's updates as one. With several, none may start before all are.
            is_valid |= by_shard.len() <= 1 && bytes <= ENTRY_BYTES;
            let results = match is_valid {
                true => {
                    join_all(by_shard.iter_mut().map(|(shard, all)| self.put(*shard, all))).await
                }
                false => join_all(by_shard.iter().map(|(shard, all)| self.validate(*shard, all)))
                    .await
                    .into_iter()
                    .map(|it| (PutBiddersResponse::default(), it))
                    .collect(),
            };
            let all_passed = results.iter().all(|it| it.1.is_ok());
            for ((shard, left), (put, result)) in by_shard.into_iter().zip(results) {
                if put != PutBiddersResponse::default() {
                    since = Instant::now();
                }
                (total.created, total.updated) =
                    (total.created + put.created, total.updated + put.updated);
                if let Err(failure) = result
                    && !self.has_moved(shard, &failure, since).await?
                {
                    return Err(failure);
                }
                open.extend(left);
            }
            if open.is_empty() {
                return Ok(total);
            }
            is_valid |= all_passed;
        }
    }

    /// Sends a shard its updates in entries that it can apply without a pause. One bidder's update
    /// is never cut. After a failure, `updates` has those that are left.
    async fn put(
        &self,
        shard: ShardId,
        updates: &mut Vec<BidderUpdate>,
    ) -> (PutBiddersResponse, Result<(), Status>) {
        let (mut total, mut rest) =
            (PutBiddersResponse::default(), std::mem::take(updates).into_iter().peekable());
        while rest.peek().is_some() {
            let (mut bidders, mut bytes) = (Vec::new(), 0);
            while let Some(update) =
                rest.next_if(|it| bytes == 0 || bytes + it.encoded_len() <= ENTRY_BYTES)
            {
                bytes += update.encoded_len();
                bidders.push(update);
            }
            let _turn = match bytes > LARGE_BYTES {
                true => Some(self.cluster.link(shard).large_change.lock().await),
                false => None,
            };
            let request =
                Request::Command(command::Kind::Put(PutBiddersRequest { bidders }).into());
            match (self.send_command(shard, &request).await, request) {
                (Ok(Some(outcome::Kind::Put(put))), _) => {
                    total.created += put.created;
                    total.updated += put.updated;
                }
                (
                    Err(failure),
                    Request::Command(Command { kind: Some(command::Kind::Put(put)) }),
                ) => {
                    updates.extend(put.bidders.into_iter().chain(rest));
                    return (total, Err(failure));
                }
                _ => {}
            }
        }
        (total, Ok(()))
    }

    /// Asks a shard whether it would take the updates that depend on what it holds.
    async fn validate(&self, shard: ShardId, updates: &[BidderUpdate]) -> Result<(), Status> {
        let depends = |it: &&BidderUpdate| {
            it.must_exist
                || it.daily_budget_micros.is_none()
                || it.start_time.is_some() != it.end_time.is_some()
        };
        let terms = |it: &BidderUpdate| BidderUpdate { bids: None, ..it.clone() };
        let bidders: Vec<_> = updates.iter().filter(depends).map(terms).collect();
        if bidders.is_empty() {
            return Ok(());
        }
        self.read_accepted(shard, read::Kind::Validate(PutBiddersRequest { bidders }))
            .await
            .map(drop)
    }

    pub async fn delete_bidder(&self, request: DeleteBidderRequest) -> Result<(), Status> {
        self.at_owner(&request.id, |shard| {
            self.command(shard, command::Kind::Delete(request.clone()))
        })
        .await
        .map(drop)
    }

    pub async fn get_bidder(&self, request: GetBidderRequest) -> Result<GetBidderResponse, Status> {
        let ask = |shard| self.read_accepted(shard, read::Kind::Bidder(request.clone()));
        let mut result = self.at_owner(&request.id, ask).await?;
        Ok(GetBidderResponse {
            learned_click_rates_ppm: result.learned_click_rates_ppm,
            bidder: Some(result.bidders.pop().ok_or_else(|| Rejection::no_bidder(&request.id))?),
            bids: result.bids,
        })
    }

    pub async fn list_bidders(
        &self,
        mut request: ListBiddersRequest,
    ) -> Result<ListBiddersResponse, Status> {
        let size = page(&mut request.page_size, &request.page_token, limits::BIDDERS_PER_PAGE)?;
        let results = self.read_all(read::Kind::Bidders(request)).await?;
        let bidders = results.into_iter().flat_map(|result| result.bidders).collect();
        let (bidders, next_page_token) = first_page(bidders, size, |bidder| &bidder.id);
        Ok(ListBiddersResponse { bidders, next_page_token })
    }

    pub async fn report(&self, mut request: GetReportRequest) -> Result<GetReportResponse, Status> {
        let size =
            page(&mut request.page_size, &request.page_token, limits::REPORT_BIDDERS_PER_PAGE)?;
        for day in [&request.first_day, &request.last_day].into_iter().filter(|day| !day.is_empty())
        {
            limits::length("the day", day, MAX_ID_BYTES).map_err(Status::invalid_argument)?;
            day.parse::<BudgetDay>().map_err(Status::invalid_argument)?;
        }
        if !request.bidder_id.is_empty() {
            let ask = |shard| self.read_accepted(shard, read::Kind::Report(request.clone()));
            let rows = self.at_owner(&request.bidder_id, ask).await?.rows;
            return Ok(GetReportResponse { rows, next_page_token: String::new() });
        }
        let results = self.read_all(read::Kind::Report(request)).await?;
        let rows = results.into_iter().flat_map(|result| result.rows).collect();
        let (rows, next_page_token) = first_page(rows, size, |row| &row.bidder_id);
        Ok(GetReportResponse { rows, next_page_token })
    }

    /// Asks a bidder's shard, and its new one if it has moved.
    async fn at_owner<T, F: Future<Output = Result<T, Status>>>(
        &self,
        id: &str,
        ask: impl Fn(ShardId) -> F,
    ) -> Result<T, Status> {
        limits::bidder_id(id).map_err(Status::invalid_argument)?;
        let since = Instant::now();
        loop {
            let shard = self.layout().await?.owner_of_bidder(id);
            match ask(shard).await {
                Err(failure) if self.has_moved(shard, &failure, since).await? => {}
                done => return done,
            }
        }
    }

    /// Fails with the shard's rejection, if it has one.
    async fn read_accepted(&self, shard: ShardId, kind: read::Kind) -> Result<ReadResult, Status> {
        let mut result = self.read(shard, kind).await?;
        result.rejection.take().map_or(Ok(result), |rejection| Err(rejection.into()))
    }
}

fn check_updates(updates: &mut [BidderUpdate]) -> Result<(), String> {
    updates.iter_mut().try_for_each(allot_protocol::check_update)?;
    let mut ids = HashSet::new();
    let repeated = updates.iter().find(|update| !ids.insert(&update.id));
    repeated.map_or(Ok(()), |update| Err(format!("bidder {:?} is in the request twice", update.id)))
}

/// Settles a page's size, which is `most` unless a smaller one was asked for.
fn page(size: &mut u32, token: &str, most: usize) -> Result<usize, Status> {
    limits::length("the page token", token, MAX_ID_BYTES).map_err(Status::invalid_argument)?;
    if !(1..=most as u32).contains(size) {
        *size = most as u32;
    }
    Ok(*size as usize)
}

/// The items of the first `size` bidders among the shards' pages, and the token for what follows.
fn first_page<T>(mut items: Vec<T>, size: usize, id: impl Fn(&T) -> &str) -> (Vec<T>, String) {
    items.sort_by_cached_key(|item| BidderId::from(id(item)));
    let bidders: Vec<_> = items.chunk_by(|a, b| id(a) == id(b)).take(size).collect();
    let last = bidders.get(size - 1).map(|last| id(&last[0]).to_owned());
    items.truncate(bidders.iter().map(|items| items.len()).sum());
    (items, last.unwrap_or_default())
}
