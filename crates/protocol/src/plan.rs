//! The forecast policy's plan, from the form that operators send to the form that shards keep.

use std::collections::{BTreeMap, HashMap};

use allot_api::v1::PutPlanRequest;
use allot_auction::{Text, folded};
use prost::Message;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::pb::{BidderPlan, Layout, QueryShare, ShardPlan};
use crate::{Partition, limits};

/// A share of all the occurrences of a query.
pub const WHOLE_PPM: u32 = 1_000_000;

/// Checks a plan, and gives each shard its bidders' part.
///
/// A query's shares are laid end to end round a circle. Every shard draws the same point on it, so
/// they agree on the plan's bidder without talking. Shares for several slots go round again.
pub fn split_plan(
    plan: PutPlanRequest,
    layout: &Layout,
    partition_of: impl Fn(&str) -> Partition,
) -> Result<Vec<ShardPlan>, String> {
    let mut by_bidder = BTreeMap::<String, Vec<QueryShare>>::new();
    let mut queries = HashMap::new();
    for planned in plan.queries {
        limits::length("a planned query", &planned.query, limits::QUERY_BYTES)?;
        let query = Text::new(planned.query.as_str()).as_str().to_owned();
        limits::length(
            "a normalized query",
            &query,
            limits::NORMALIZED_GROWTH * limits::QUERY_BYTES,
        )?;
        match queries.insert(query.clone(), planned.query.clone()) {
            Some(earlier) if folded(&earlier) == folded(&planned.query) => {
                return Err(format!("query {query:?} is in the plan twice"));
            }
            // They differ only in punctuation, so they are one query, and the first counts.
            Some(_) => continue,
            None => {}
        }
        let mut start_ppm = 0;
        for share in planned.shares {
            let (id, share_ppm) = (share.bidder_id, share.share_ppm);
            limits::bidder_id(&id)?;
            if share_ppm > WHOLE_PPM {
                return Err(format!("bidder {id:?} has more than the whole of query {query:?}"));
            }
            if by_bidder.get(&id).and_then(|own| own.last()).is_some_and(|it| it.query == query) {
                return Err(format!("bidder {id:?} has two shares of query {query:?}"));
            }
            let share = QueryShare { query: query.clone(), start_ppm, share_ppm };
            by_bidder.entry(id).or_default().push(share);
            start_ppm = (start_ppm + share_ppm) % WHOLE_PPM;
        }
    }
    let mut shards = vec![ShardPlan::default(); layout.shards as usize];
    for (bidder_id, shares) in by_bidder {
        let shard = layout.owner(partition_of(&bidder_id));
        shards[shard.0].bidders.push(BidderPlan { bidder_id, shares });
    }
    Ok(shards)
}

impl ShardPlan {
    /// Cuts it into parts of about `most_bytes` each, which name one another in order.
    pub fn into_parts(self, most_bytes: usize) -> Vec<Self> {
        // The ids depend on the whole plan, so that the parts of two plans cannot be mixed.
        let hash = xxh3_64_with_seed(&self.encode_to_vec(), 0);
        let (mut parts, mut part, mut bytes) = (Vec::new(), Self::default(), 0);
        for BidderPlan { bidder_id, shares } in self.bidders {
            let mut shares = shares.into_iter();
            while shares.len() > 0 {
                if bytes >= most_bytes {
                    let id = xxh3_64_with_seed(&parts.len().to_le_bytes(), hash).max(1);
                    parts.push(Self { next_part_id: id, ..part });
                    (part, bytes) = (Self { part_id: id, ..Self::default() }, 0);
                }
                let mut own = BidderPlan { bidder_id: bidder_id.clone(), shares: Vec::new() };
                while bytes < most_bytes
                    && let Some(share) = shares.next()
                {
                    bytes += share.encoded_len();
                    own.shares.push(share);
                }
                bytes += bidder_id.len();
                part.bidders.push(own);
            }
        }
        parts.push(part);
        parts
    }
}
