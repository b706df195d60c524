//! Reads and deletes bidders, and edits single bids.

use std::collections::HashSet;

use allot_api::v1::{
    DeleteBidderRequest, EditBidsRequest, EditBidsResponse, GetBidderRequest, GetBidderResponse,
    ListBiddersRequest, ListBiddersResponse,
};
use allot_protocol::pb::{Rejection, command, outcome, read};
use allot_protocol::{BidName, limits};
use prost::Message;
use tonic::Status;

use super::off_thread_if_large;
use super::pages::{first_page, page};
use crate::Router;
use crate::admission::Units;

impl Router {
    pub async fn edit_bids(&self, request: EditBidsRequest) -> Result<EditBidsResponse, Status> {
        let bytes = request.encoded_len();
        let _admission = self.admission.admit(Units::of_items(1, bytes)?)?;
        let checked =
            off_thread_if_large(bytes, move || check_edit(&request).map(|()| request)).await?;
        let request = checked.map_err(Status::invalid_argument)?;
        let edit = |shard| self.command(shard, command::Kind::EditBids(request.clone()));
        match self.at_owner(&request.bidder_id, edit).await? {
            Some(outcome::Kind::BidsEdited(response)) => Ok(response),
            _ => Err(super::wrong_outcome()),
        }
    }

    pub async fn delete_bidder(&self, request: DeleteBidderRequest) -> Result<(), Status> {
        self.at_owner(&request.id, |shard| {
            self.command(shard, command::Kind::Delete(request.clone()))
        })
        .await
        .map(drop)
    }

    pub async fn get_bidder(&self, request: GetBidderRequest) -> Result<GetBidderResponse, Status> {
        allot_panics::fail_point("answering", &request.id);
        let ask = |shard| self.read(shard, read::Kind::Bidder(request.clone()));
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
}

fn check_edit(EditBidsRequest { put, remove, .. }: &EditBidsRequest) -> Result<(), String> {
    limits::count("bids in one edit", put.len() + remove.len(), limits::EDITED_BIDS)?;
    let mut names = HashSet::new();
    for (list, bids) in [("put", put), ("remove", remove)] {
        for (number, bid) in (1..).zip(bids) {
            limits::bid(bid).map_err(|cause| format!("bid {number} to {list}: {cause}"))?;
            if !names.insert(BidName::of(bid)) {
                return Err(format!("bid {number} to {list} is in the request twice"));
            }
        }
    }
    Ok(())
}
