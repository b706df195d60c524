//! The forecast policy's plan, from the form that operators send to the form that shards keep.

use std::collections::{BTreeMap, HashSet};

use allot_api::v1::PutPlanRequest;
use allot_auction::Text;

use crate::limits;
use crate::pb::{Allotment, Allotments, BidderAllotments, Layout};

/// A share of all the occurrences of a query.
pub const WHOLE_PPM: u32 = 1_000_000;

/// Checks a plan, and gives each shard its bidders' part.
///
/// A query's shares are laid end to end round a circle. Every shard draws the same point on it, so
/// they agree on the plan's bidder without talking. Shares for several slots go round again.
pub fn deal_plan(plan: PutPlanRequest, layout: &Layout) -> Result<Vec<Allotments>, String> {
    let mut by_bidder = BTreeMap::<String, Vec<Allotment>>::new();
    let mut queries = HashSet::new();
    for planned in plan.queries {
        limits::length("a planned query", &planned.query, limits::QUERY_BYTES)?;
        let query = Text::new(planned.query).as_str().to_owned();
        limits::length(
            "a normalized query",
            &query,
            limits::NORMALIZED_GROWTH * limits::QUERY_BYTES,
        )?;
        if !queries.insert(query.clone()) {
            return Err(format!("query {query:?} is in the plan twice"));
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
            let allotment = Allotment { query: query.clone(), start_ppm, share_ppm };
            by_bidder.entry(id).or_default().push(allotment);
            start_ppm = (start_ppm + share_ppm) % WHOLE_PPM;
        }
    }
    let mut shards = vec![Allotments::default(); layout.shards as usize];
    for (bidder_id, allotments) in by_bidder {
        let shard = layout.owner_of_bidder(&bidder_id);
        shards[shard.0].bidders.push(BidderAllotments { bidder_id, allotments });
    }
    Ok(shards)
}
