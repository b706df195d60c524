//! The limits on the lists in a request, which are checked before it is decoded.
//!
//! An empty item takes two bytes to send and about a hundred once decoded, so a message within the
//! limit on bytes could otherwise take gigabytes.

use std::any::TypeId;

use crate::v1::{
    AllocateBatchRequest, AllocateRequest, AllocateStreamRequest, EditBidsRequest, ExplainRequest,
    Failure, FailureReason, PutBiddersRequest, PutPlanRequest, ReportEventsRequest,
};
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};

/// Queries, events or bidders in one message.
pub const ITEMS: usize = 10_000;
/// Bids, candidates or labels in one message, or the queries or the shares of a plan.
pub const NESTED_ITEMS: usize = 2_000_000;

/// What is counted, the numbers of the fields that lead to it, and how many there may be.
type Limit = (&'static str, &'static [u32], usize);

fn limits_of<M: 'static>() -> &'static [Limit] {
    let is = |other: TypeId| TypeId::of::<M>() == other;
    if is(TypeId::of::<AllocateBatchRequest>()) || is(TypeId::of::<AllocateStreamRequest>()) {
        &[
            ("items", &[1], ITEMS),
            ("candidates", &[1, 5], NESTED_ITEMS),
            ("labels", &[1, 7], NESTED_ITEMS),
        ]
    } else if is(TypeId::of::<AllocateRequest>()) || is(TypeId::of::<ExplainRequest>()) {
        &[("candidates", &[5], NESTED_ITEMS), ("labels", &[7], NESTED_ITEMS)]
    } else if is(TypeId::of::<ReportEventsRequest>()) {
        &[("items", &[1], ITEMS)]
    } else if is(TypeId::of::<PutBiddersRequest>()) {
        &[("items", &[1], ITEMS), ("bids", &[1, 10, 1], NESTED_ITEMS)]
    } else if is(TypeId::of::<EditBidsRequest>()) {
        &[("bids", &[2], ITEMS), ("bids", &[3], ITEMS)]
    } else if is(TypeId::of::<PutPlanRequest>()) {
        &[("queries", &[1], NESTED_ITEMS), ("shares", &[1, 2], NESTED_ITEMS)]
    } else {
        &[]
    }
}

/// Checks the bytes of a message of type `M`.
pub(crate) fn check<M: 'static>(message: &[u8]) -> Result<(), Failure> {
    // A message that is too short to break a limit is not read twice.
    for (name, path, limit) in limits_of::<M>().iter().filter(|it| message.len() > 2 * it.2) {
        let count = count(message, path);
        if count > *limit {
            let cause = format!("{count} {name} in one message are above the limit of {limit}");
            return Err(Failure::new(FailureReason::InvalidRequest, cause));
        }
    }
    Ok(())
}

/// Stops where the message is malformed, as decoding will.
fn count(mut message: &[u8], path: &[u32]) -> usize {
    let Some((wanted, deeper)) = path.split_first() else { return 1 };
    let mut found = 0;
    while let Ok((number, wire_type)) = decode_key(&mut message) {
        if (number, wire_type) == (*wanted, WireType::LengthDelimited) {
            let length = decode_varint(&mut message).ok();
            let Some(item) = length.and_then(|it| message.split_off(..it as usize)) else { break };
            found += count(item, deeper);
        } else if skip_field(wire_type, number, &mut message, DecodeContext::default()).is_err() {
            break;
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::v1::{Bid, BidList, BidderUpdate, PlannedQuery, PlannedShare};

    fn counts<M: Message + 'static>(message: M) -> Vec<usize> {
        limits_of::<M>().iter().map(|limit| count(&message.encode_to_vec(), limit.1)).collect()
    }

    #[test]
    fn the_paths_lead_to_the_lists_that_they_name() {
        let bids = Some(BidList { bids: vec![Bid::default(); 3] });
        let bidder = BidderUpdate { id: "a".into(), bids, must_exist: true, ..Default::default() };
        assert_eq!(counts(PutBiddersRequest { bidders: vec![bidder; 2] }), [2, 6]);
        let query = PlannedQuery { query: "a".into(), shares: vec![PlannedShare::default(); 4] };
        assert_eq!(counts(PutPlanRequest { queries: vec![query; 2] }), [2, 8]);
        let (candidates, labels) = (vec![Default::default(); 2], vec![String::new(); 3]);
        let request = AllocateRequest {
            candidates: candidates.clone(),
            labels: labels.clone(),
            ..Default::default()
        };
        assert_eq!(counts(ExplainRequest { candidates, labels, ..Default::default() }), [2, 3]);
        assert_eq!(counts(AllocateStreamRequest { requests: vec![request; 5] }), [5, 10, 15]);
    }
}
