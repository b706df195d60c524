//! What a request asks of its auction.
//!
//! Everything that is derived from it takes it apart by field, with no `..`. So a new field does
//! not compile until each use has said what it means there.

use allot_api::v1::{AllocateRequest, ExplainRequest};
use allot_auction::{MAX_ID_BYTES, Micros, Text};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Settings, limits};

/// An auction's parameters, checked.
#[derive(Debug, Default)]
pub struct AuctionParams {
    pub text: Text,
    pub slots: usize,
    /// The request's own, which may be below the cluster's.
    pub reserve: Micros,
}

/// The parameters that decide who takes part. Auctions with equal filters have the same offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Filter<'a> {
    /// Normalized.
    pub text: &'a str,
    /// The one in force.
    pub reserve: Micros,
}

impl AuctionParams {
    /// Also gives the request's id, which is empty if it has none.
    pub fn of_request(request: AllocateRequest) -> Result<(Self, String), String> {
        let AllocateRequest { query, slots, reserve_micros, request_id } = request;
        limits::length("the request id", &request_id, MAX_ID_BYTES)?;
        limits::length("the query", &query, limits::QUERY_BYTES)?;
        limits::count("slots", slots as usize, limits::SLOTS)?;
        let (reserve, text) = (limits::amount("the reserve", reserve_micros)?, Text::new(query));
        if text.as_str().is_empty() {
            return Err("the query is empty".into());
        }
        let longest = limits::NORMALIZED_GROWTH * limits::QUERY_BYTES;
        limits::length("the normalized query", text.as_str(), longest)?;
        Ok((Self { text, slots: slots.max(1) as usize, reserve }, request_id))
    }

    /// Those of the request that is to be explained.
    pub fn of_explanation(request: ExplainRequest) -> Result<Self, String> {
        let ExplainRequest { query, slots, reserve_micros } = request;
        let request = AllocateRequest { query, slots, reserve_micros, request_id: String::new() };
        Ok(Self::of_request(request)?.0)
    }

    pub fn filter(&self, settings: &Settings) -> Filter<'_> {
        let Self { text, slots: _, reserve } = self;
        Filter { text: text.as_str(), reserve: settings.reserve(*reserve) }
    }

    /// Tells a retry from a reuse of its request id. It is stored, so a new field must leave it as
    /// it is while that field has its default.
    pub fn fingerprint(&self) -> u64 {
        let Self { text, slots, reserve } = self;
        let numbers = [(*slots as u64).to_le_bytes(), reserve.get().to_le_bytes()];
        xxh3_64_with_seed(text.as_str().as_bytes(), xxh3_64_with_seed(numbers.as_flattened(), 0))
    }
}
