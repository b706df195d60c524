//! What a request id adds: one recorded plan that every router follows. Promise 3 is kept here.
//!
//! 1. A plan is recorded at the id's own shard before any of its charges is sent. A router whose
//!    plan loses takes over the one in force.
//! 2. Each charge in a plan has a key, and its bidder's shard gives every copy the same verdict.
//!    So all routers learn the same things, and a refused charge stays refused.
//! 3. After a refusal, the next attempt replaces the plan by compare-and-set. It keeps every slot
//!    that was not refused.
//! 4. A plan of one slot can be answered in only one way. A longer one could be answered whole by
//!    one router and without a doubtful slot by another, so its answer is sealed first: recorded as
//!    a plan with nothing due, which no attempt replaces.

use allot_api::v1::{Failure, FailureReason};
use allot_wire::AuctionParams;
use allot_wire::pb::{self, Plan, RequestKey, ruling};

use super::{Due, Query, Slot};

#[derive(Debug)]
pub struct Claim {
    pub key: RequestKey,
    fingerprint: u64,
    /// The origin of the recorded plans, once one has been seen.
    origin: Option<u64>,
    /// The recorded attempt that the query's slots come from.
    attempt: Option<u32>,
    /// The slots differ from that attempt's, and must be recorded before they count.
    changed: bool,
    /// The origin and attempt of the last plan that this call sent.
    proposed: Option<(u64, u32)>,
}

impl Claim {
    pub fn new(request_id: &str, params: &AuctionParams) -> Self {
        let fingerprint = params.fingerprint();
        let key = RequestKey::of(request_id);
        Self { key, fingerprint, origin: None, attempt: None, changed: false, proposed: None }
    }

    pub fn may_be_recorded(&self) -> bool {
        self.origin.is_some() || self.proposed.is_some()
    }
}

pub fn id_reused() -> Failure {
    Failure::new(FailureReason::RequestIdReused, "the request id was used for a different request")
}

impl Query {
    /// Its request id's key and its fingerprint.
    pub fn id(&self) -> Option<(RequestKey, u64)> {
        self.claim.as_ref().map(|claim| (claim.key, claim.fingerprint))
    }

    pub fn may_be_recorded(&self) -> bool {
        self.claim.as_ref().is_some_and(|claim| claim.may_be_recorded())
    }

    /// Whether all that is left is to record its answer, which needs no scores.
    pub fn only_needs_sealing(&self) -> bool {
        self.open == 0 && self.awaits_ruling() && self.nothing_due()
    }

    /// Gives up on the other slots, so that the next round seals the confirmed ones as the answer.
    /// False, with nothing changed, if there are none or there is no request id.
    pub fn seal_what_is_confirmed(&mut self) -> bool {
        let possible = self.claim.is_some() && self.slots.iter().any(Slot::is_confirmed);
        if possible {
            self.keep_confirmed();
            self.open = 0;
            self.replan();
        }
        possible
    }

    fn nothing_due(&self) -> bool {
        self.slots.iter().all(Slot::is_confirmed)
    }

    /// Takes what the id's shard has on record.
    pub fn follow(&mut self, recorded: Option<Plan>) {
        let Some(claim) = &mut self.claim else { return };
        let plan = match (recorded, claim.origin) {
            (None, None) => return,
            (Some(plan), None) if plan.fingerprint != claim.fingerprint => {
                return self.answer = Some(Err(id_reused()));
            }
            (Some(plan), origin) if origin.is_none_or(|origin| origin == plan.origin) => plan,
            _ => return self.fail_in_doubt("the request id passed its window during the call"),
        };
        // A leader that has just been replaced may show an attempt older than one seen already.
        if claim.attempt.is_some_and(|attempt| attempt >= plan.attempt) {
            return;
        }
        (claim.origin, claim.attempt, claim.changed) =
            (Some(plan.origin), Some(plan.attempt), false);
        (self.open, self.partial) = (0, plan.partial);
        self.slots.clear();
        self.slots.extend(plan.slots.into_iter().map(|slot| Slot {
            placement: slot.placement.unwrap_or_default(),
            due: slot.debt.map_or(Due::Nothing, Due::Keyed),
            award: None,
        }));
        self.answer_if_sealed();
    }

    fn answer_if_sealed(&mut self) {
        if self.nothing_due() {
            self.answer = Some(Ok(()));
        }
    }

    /// Notes that the slots are no longer those on record.
    pub(super) fn replan(&mut self) {
        if let Some(claim) = &mut self.claim {
            claim.changed = true;
        }
    }

    /// The plan to record before any charge is sent, if there is one.
    pub fn propose(&mut self, fresh_origin: impl FnOnce() -> u64) -> Option<(RequestKey, Plan)> {
        let claim = self.claim.as_mut().filter(|claim| claim.changed)?;
        let origin = claim.origin.unwrap_or_else(fresh_origin);
        let attempt = claim.attempt.map_or(0, |attempt| attempt + 1);
        claim.proposed = Some((origin, attempt));
        let slots = self.slots.iter().map(|slot| pb::Slot {
            placement: Some(slot.placement.clone()),
            debt: if let Due::Keyed(debt) = slot.due { Some(debt) } else { None },
        });
        let (fingerprint, partial) = (claim.fingerprint, self.partial);
        let plan = Plan { fingerprint, origin, attempt, slots: slots.collect(), partial };
        Some((claim.key, plan))
    }

    pub fn awaits_ruling(&self) -> bool {
        self.claim.as_ref().is_some_and(|claim| claim.changed)
    }

    /// Takes the ruling on the plan proposed, or `None` if the shard did not answer.
    pub fn obey(&mut self, ruling: Option<ruling::Kind>) {
        let Some(claim) = &mut self.claim else { return };
        if let Some(ruling::Kind::Accepted(_)) = ruling {
            (claim.origin, claim.attempt) = claim.proposed.unzip();
            claim.changed = false;
            return self.answer_if_sealed();
        }
        // This plan is not known to be in force, so none of it may be charged.
        (claim.attempt, claim.changed) = (None, false);
        (self.open, self.partial) = (self.params.slots, false);
        self.slots.clear();
        match ruling {
            Some(ruling::Kind::Overruled(plan)) => self.follow(Some(plan)),
            Some(ruling::Kind::Full(_)) => self.find_home_full(),
            Some(_) => self.follow(None),
            None => {}
        }
    }

    /// Ends a query whose id's shard has no room for it.
    pub fn find_home_full(&mut self) {
        let message = "the shard remembers as many request ids as it may; try again later";
        self.fail(FailureReason::Overloaded, message.into());
    }

    /// Ends a query whose id's shard is down.
    pub fn lose_home(&mut self, excuse: &str) {
        if self.may_be_recorded() {
            return self.fail_in_doubt(&format!("{excuse}, and it keeps this request id"));
        }
        let message = format!("{excuse}, and it keeps this request id; this call recorded nothing");
        self.fail(FailureReason::RequestIdUnavailable, message);
    }

    /// After a round of charges that left no slot open.
    pub(super) fn settle_claim(&mut self, hopeless: bool) {
        if self.nothing_due() && self.slots.len() == 1 {
            self.answer = Some(Ok(()));
        } else if (self.nothing_due() || hopeless) && !self.seal_what_is_confirmed() {
            self.fail_in_doubt("a shard did not answer the charge");
        }
    }
}
