//! What a request asks of its auction.
//!
//! Everything that is derived from it takes it apart by field, with no `..`. So a new field does
//! not compile until each use has said what it means there.

use allot_api::v1::{AllocateRequest, ExplainRequest};
use allot_auction::{Auction, Fraction, MAX_ID_BYTES, Micros, Reserves, Text, folded};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::pb::Sample;
use crate::{EncodedContext, Settings, context, limits};

/// An auction's parameters, checked.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct AuctionParams {
    pub text: Text,
    pub slots: usize,
    /// The request's own, which may be below the cluster's.
    pub reserve: Micros,
    /// Boxed, so that a request that has only a query stays small.
    more: Option<Box<More>>,
    /// Tells a retry from a reuse of the request's id. It is 0 if there is no id.
    pub fingerprint: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct More {
    context: Vec<u8>,
    slot_weights: Vec<Fraction>,
}

/// The parameters that decide who takes part. Auctions with equal filters have the same offers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Filter<'a> {
    /// Normalized.
    pub text: &'a str,
    /// The one in force.
    pub reserve: Micros,
    pub context: EncodedContext<'a>,
}

impl AuctionParams {
    /// One slot for a query, which may be empty.
    pub fn of_text(text: Text) -> Self {
        Self { text, slots: 1, ..Self::default() }
    }

    /// Also gives the request's id, which is empty if it has none.
    pub fn of_request(request: AllocateRequest) -> Result<(Self, String), String> {
        let context = context::encode(&request)?;
        let AllocateRequest {
            query,
            slots,
            reserve_micros,
            request_id,
            slot_weights_ppm,
            candidates,
            candidates_only,
            labels,
            user_id: _,
            click_reserve_micros: _,
        } = request;
        limits::length("the request id", &request_id, MAX_ID_BYTES)?;
        limits::length("the query", &query, limits::QUERY_BYTES)?;
        limits::count("slots", slots as usize, limits::SLOTS)?;
        let (slots, reserve) =
            (slots.max(1) as usize, limits::amount("the reserve", reserve_micros)?);
        let more = match context.is_empty() && slot_weights_ppm.is_empty() {
            true => None,
            false => {
                Some(Box::new(More { context, slot_weights: slot_weights(&slot_weights_ppm)? }))
            }
        };
        let fingerprint = match &more {
            _ if request_id.is_empty() => 0,
            None => fingerprint(&query, slots, reserve),
            // The id is not stored, so with it in the hash nobody can test a guess at the user.
            Some(more) => {
                let weights: Vec<_> =
                    slot_weights_ppm.iter().flat_map(|it| it.to_le_bytes()).collect();
                let parts = [request_id.as_bytes(), &more.context, &weights];
                parts.iter().fold(fingerprint(&query, slots, reserve), |seed, it| {
                    xxh3_64_with_seed(it, seed)
                })
            }
        };
        let text = Text::new(query);
        if text.as_str().is_empty()
            && candidates.is_empty()
            && labels.is_empty()
            && !candidates_only
        {
            return Err("the query is empty".into());
        }
        let longest = limits::NORMALIZED_GROWTH * limits::QUERY_BYTES;
        limits::length("the normalized query", text.as_str(), longest)?;
        Ok((Self { text, slots, reserve, more, fingerprint }, request_id))
    }

    /// Those of the request that is to be explained.
    pub fn of_explanation(request: ExplainRequest) -> Result<Self, String> {
        let ExplainRequest {
            query,
            slots,
            reserve_micros,
            candidates,
            candidates_only,
            labels,
            user_id,
            slot_weights_ppm,
            click_reserve_micros,
        } = request;
        let request_id = String::new();
        let request = AllocateRequest {
            query,
            slots,
            reserve_micros,
            request_id,
            candidates,
            candidates_only,
            labels,
            user_id,
            slot_weights_ppm,
            click_reserve_micros,
        };
        Ok(Self::of_request(request)?.0)
    }

    /// What decides who wins it, as a sample that stands for so many requests.
    pub fn sample(&self, requests: u64) -> Sample {
        let Self { text, slots, reserve, more, fingerprint: _ } = self;
        let context =
            EncodedContext(more.as_ref().map_or(&[], |more| &more.context)).without_user();
        let (text, reserve_micros) = (text.as_str().into(), reserve.get());
        Sample { text, reserve_micros, context, slots: *slots as u32, requests }
    }

    pub fn of_sample(sample: Sample) -> Self {
        let Sample { text, reserve_micros, context, slots, requests: _ } = sample;
        let more =
            (!context.is_empty()).then(|| Box::new(More { context, slot_weights: Vec::new() }));
        let (text, reserve) = (Text::new(text), Micros::clamped(reserve_micros));
        Self { text, slots: slots.max(1) as usize, reserve, more, fingerprint: 0 }
    }

    /// Whether it has only a query, its slots and its reserve.
    pub fn is_plain(&self) -> bool {
        self.more.is_none()
    }

    #[inline]
    pub fn filter(&self, settings: &Settings) -> Filter<'_> {
        let Self { text, slots: _, reserve, more, fingerprint: _ } = self;
        let context = EncodedContext(more.as_ref().map_or(&[], |more| &more.context));
        Filter { text: text.as_str(), reserve: settings.reserve(*reserve), context }
    }

    /// Its auction, still without lists.
    #[inline]
    pub fn auction(&self, settings: &Settings) -> Auction<'_> {
        let Filter { text: _, reserve, context } = self.filter(settings);
        let context = context.read().unwrap_or_default();
        Auction {
            slots: self.slots,
            reserves: Reserves {
                per_placement: reserve,
                per_click: settings.click_reserve(context.click_reserve),
            },
            slot_weights: self.more.as_ref().map_or(&[], |more| &more.slot_weights),
            has_candidates: context.has_candidates(),
            user: context.user,
            ..Auction::default()
        }
    }
}

fn slot_weights(weights_ppm: &[u32]) -> Result<Vec<Fraction>, String> {
    limits::count("slot weights", weights_ppm.len(), limits::SLOTS)?;
    let weight = |ppm: &u32| {
        let weight = Fraction::from_ppm(*ppm).filter(|_| *ppm > 0);
        weight
            .ok_or_else(|| format!("slot weight {ppm} is not from 1 to 1000000 parts per million"))
    };
    weights_ppm.iter().map(weight).collect()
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
