//! Bidders and their reports, gathered from the shards that own them.

use std::collections::HashSet;

use allot_api::v1::{
    BidderUpdate, DeleteBidderRequest, GetBidderRequest, GetBidderResponse, GetReportRequest,
    GetReportResponse, ListBiddersRequest, ListBiddersResponse, PutBiddersRequest,
    PutBiddersResponse,
};
use allot_auction::{BidderId, MAX_ID_BYTES};
use allot_protocol::pb::{Rejection, command, outcome, read};
use allot_protocol::{BudgetDay, ShardId, limits};
use futures::future::{join_all, try_join_all};
use prost::Message;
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
        let (updates, layout) = (checked.map_err(Status::invalid_argument)?, self.layout().await?);
        let mut by_shard = vec![Vec::new(); self.cluster.links.len()];
        for update in updates {
            by_shard[layout.owner_of_bidder(&update.id).0].push(update);
        }
        let by_shard: Vec<_> =
            (0..).map(ShardId).zip(by_shard).filter(|it| !it.1.is_empty()).collect();
        // A shard checks one entry's updates as one. With several, none may start before all are.
        if by_shard.len() > 1 || bytes > ENTRY_BYTES {
            try_join_all(by_shard.iter().map(|(shard, updates)| self.validate(*shard, updates)))
                .await?;
        }
        let mut total = PutBiddersResponse::default();
        for put in join_all(by_shard.into_iter().map(|(shard, all)| self.put(shard, all))).await {
            let PutBiddersResponse { created, updated } = put?;
            (total.created, total.updated) = (total.created + created, total.updated + updated);
        }
        Ok(total)
    }

    /// Sends a shard its updates in entries that it can apply without a pause. One bidder's update
    /// is never cut.
    async fn put(
        &self,
        shard: ShardId,
        updates: Vec<BidderUpdate>,
    ) -> Result<PutBiddersResponse, Status> {
        let (mut total, mut updates) =
            (PutBiddersResponse::default(), updates.into_iter().peekable());
        while updates.peek().is_some() {
            let (mut bidders, mut bytes) = (Vec::new(), 0);
            while let Some(update) =
                updates.next_if(|it| bytes == 0 || bytes + it.encoded_len() <= ENTRY_BYTES)
            {
                bytes += update.encoded_len();
                bidders.push(update);
            }
            let _turn = match bytes > LARGE_BYTES {
                true => Some(self.cluster.link(shard).large_change.lock().await),
                false => None,
            };
            let outcome =
                self.command(shard, command::Kind::Put(PutBiddersRequest { bidders })).await?;
            if let Some(outcome::Kind::Put(put)) = outcome {
                total.created += put.created;
                total.updated += put.updated;
            }
        }
        Ok(total)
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
        let result = self.read(shard, read::Kind::Validate(PutBiddersRequest { bidders })).await?;
        result.rejection.map_or(Ok(()), |rejection| Err(rejection.into()))
    }

    pub async fn delete_bidder(&self, request: DeleteBidderRequest) -> Result<(), Status> {
        let shard = self.owner(&request.id).await?;
        self.command(shard, command::Kind::Delete(request)).await.map(drop)
    }

    pub async fn get_bidder(&self, request: GetBidderRequest) -> Result<GetBidderResponse, Status> {
        let (shard, missing) = (self.owner(&request.id).await?, Rejection::no_bidder(&request.id));
        let mut result = self.read(shard, read::Kind::Bidder(request)).await?;
        Ok(GetBidderResponse {
            learned_click_rates_ppm: result.learned_click_rates_ppm,
            bidder: Some(result.bidders.pop().ok_or(missing)?),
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
            let shard = self.owner(&request.bidder_id).await?;
            let result = self.read(shard, read::Kind::Report(request)).await?;
            let page = GetReportResponse { rows: result.rows, next_page_token: String::new() };
            return result.rejection.map_or(Ok(page), |rejection| Err(rejection.into()));
        }
        let results = self.read_all(read::Kind::Report(request)).await?;
        let rows = results.into_iter().flat_map(|result| result.rows).collect();
        let (rows, next_page_token) = first_page(rows, size, |row| &row.bidder_id);
        Ok(GetReportResponse { rows, next_page_token })
    }

    async fn owner(&self, id: &str) -> Result<ShardId, Status> {
        limits::bidder_id(id).map_err(Status::invalid_argument)?;
        Ok(self.layout().await?.owner_of_bidder(id))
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
