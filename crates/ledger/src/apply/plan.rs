//! Replaces the plan that `forecast` follows.

use allot_api::v1::PutPlanResponse;
use allot_protocol::pb::{Rejection, ShardPlan};

use crate::Ledger;

impl Ledger {
    /// A first part replaces the plan, and each later one adds to it.
    pub(super) fn put_plan(&mut self, part: ShardPlan) -> Result<PutPlanResponse, Rejection> {
        let ShardPlan { bidders, part_id, next_part_id } = part;
        if part_id == 0 {
            self.plan.clear();
        } else if part_id != self.plan.next_part {
            return Err(Rejection::not_now(
                "another plan was loaded at the same time; load one again",
            ));
        }
        self.plan.next_part = next_part_id;
        let mut unknown_shares = 0;
        for own in bidders {
            match self.accounts.find_live(&own.bidder_id) {
                Some(bidder) => self.plan.add(bidder, own.shares.into_iter().map(Into::into)),
                None => unknown_shares += own.shares.len() as u32,
            }
        }
        Ok(PutPlanResponse { unknown_shares })
    }
}
