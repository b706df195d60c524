//! What a request asks of its auction.
//!
//! Everything that is derived from it takes it apart by field, with no `..`. So a new field does
//! not compile until each use has said what it means there.

use allot_api::v1::{AllocateRequest, ExplainRequest};
use allot_auction::{MAX_ID_BYTES, Micros, Text, folded};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Settings, limits};

/// An auction's parameters, checked.
#[derive(Debug, Default)]
pub struct AuctionParams {
    pub text: Text,
    pub slots: usize,
    /// The request's own, which may be below the cluster's.
    pub reserve: Micros,
    /// Tells a retry from a reuse of the request's id. It is 0 if there is no id.
    pub fingerprint: u64,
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
        let (slots, reserve) =
            (slots.max(1) as usize, limits::amount("the reserve", reserve_micros)?);
        let fingerprint =
            if request_id.is_empty() { 0 } else { fingerprint(&query, slots, reserve) };
        let text = Text::new(query);
        if text.as_str().is_empty() {
            return Err("the query is empty".into());
        }
        let longest = limits::NORMALIZED_GROWTH * limits::QUERY_BYTES;
        limits::length("the normalized query", text.as_str(), longest)?;
        Ok((Self { text, slots, reserve, fingerprint }, request_id))
    }

    /// Those of the request that is to be explained.
    pub fn of_explanation(request: ExplainRequest) -> Result<Self, String> {
        let ExplainRequest { query, slots, reserve_micros } = request;
        let request = AllocateRequest { query, slots, reserve_micros, request_id: String::new() };
        Ok(Self::of_request(request)?.0)
    }

    pub fn filter(&self, settings: &Settings) -> Filter<'_> {
        let Self { text, slots: _, reserve, fingerprint: _ } = self;
        Filter { text: text.as_str(), reserve: settings.reserve(*reserve) }
    }
}

/// It is stored, so a new field must leave it as it is while that field has its default.
fn fingerprint(query: &str, slots: usize, reserve: Micros) -> u64 {
    let numbers = [(slots as u64).to_le_bytes(), reserve.get().to_le_bytes()];
    xxh3_64_with_seed(folded(query).as_bytes(), xxh3_64_with_seed(numbers.as_flattened(), 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stored request ids have it, so it follows the query's punctuation though matching does not.
    #[test]
    fn the_fingerprint_is_of_the_folded_query() {
        let query = " Kid’s  RAZOR?".into();
        let request = AllocateRequest { query, request_id: "x".into(), ..Default::default() };
        let seed = xxh3_64_with_seed([1_u64.to_le_bytes(), [0; 8]].as_flattened(), 0);
        let (params, _) = AuctionParams::of_request(request).unwrap();
        assert_eq!(params.fingerprint, xxh3_64_with_seed("kid’s razor?".as_bytes(), seed));
    }
}
