//! What a request id adds: one idempotency record that every router follows. It keeps the promise
//! that a retry is charged once.
//!
//! 1. The query's slots are recorded at the id's own shard before any of their charges is sent. A
//!    router whose record comes second takes over the one that is in force.
//! 2. Each charge in a record has a key, and its bidder's shard gives every copy the same result.
//!    So all routers learn the same things, and a refused charge stays refused.
//! 3. After a refusal, the next attempt replaces the record by compare-and-set. It keeps every slot
//!    that was not refused.
//! 4. A record of one slot can be answered in only one way. A longer one could be answered whole by
//!    one router and without a doubtful slot by another. So its answer is stored first, as a final
//!    record: one with no pending charge, which no attempt replaces.

use allot_api::v1::{Failure, FailureReason};
use allot_protocol::AuctionParams;
use allot_protocol::pb::{self, IdempotencyRecord, RequestKey, record_result};

use super::{ChargeState, Query, Slot};

#[derive(Debug)]
pub struct IdempotencyState {
    pub key: RequestKey,
    fingerprint: u64,
    /// The origin of the stored records, once one has been seen.
    origin: Option<u64>,
    /// The recorded attempt that the query's slots come from.
    attempt: Option<u32>,
    /// The slots differ from that attempt's, and must be recorded before they count.
    changed: bool,
    /// The origin and attempt of the last record that this call sent.
    proposed: Option<(u64, u32)>,
}

impl IdempotencyState {
    pub fn new(request_id: &str, params: &AuctionParams) -> Self {
        let fingerprint = params.fingerprint;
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
        self.id_state.as_ref().map(|id_state| (id_state.key, id_state.fingerprint))
    }

    pub fn may_be_recorded(&self) -> bool {
        self.id_state.as_ref().is_some_and(|id_state| id_state.may_be_recorded())
    }

    /// Whether all that is left is to record its answer, which needs no scores.
    pub fn needs_only_recording(&self) -> bool {
        self.open == 0 && self.has_unrecorded_changes() && self.is_all_confirmed()
    }

    /// Gives up on the other slots, so that the next round records the confirmed ones as the answer.
    /// False, with nothing changed, if there are none or there is no request id.
    pub fn answer_with_confirmed(&mut self) -> bool {
        let possible = self.id_state.is_some() && self.slots.iter().any(Slot::is_confirmed);
        if possible {
            self.keep_confirmed();
            self.open = 0;
            self.mark_changed();
        }
        possible
    }

    fn is_all_confirmed(&self) -> bool {
        self.slots.iter().all(Slot::is_confirmed)
    }

    /// Takes what the id's shard has on record.
    pub fn follow(&mut self, recorded: Option<IdempotencyRecord>) {
        let Some(id_state) = &mut self.id_state else { return };
        let record = match (recorded, id_state.origin) {
            (None, None) => return,
            (Some(record), None) if record.fingerprint != id_state.fingerprint => {
                return self.answer = Some(Err(id_reused()));
            }
            (Some(record), origin) if origin.is_none_or(|origin| origin == record.origin) => record,
            _ => return self.fail_in_doubt("the request id passed its window during the call"),
        };
        // A leader that has just been replaced may show an attempt older than one seen already.
        if id_state.attempt.is_some_and(|attempt| attempt >= record.attempt) {
            return;
        }
        (id_state.origin, id_state.attempt, id_state.changed) =
            (Some(record.origin), Some(record.attempt), false);
        (self.open, self.partial) = (0, record.partial);
        self.slots.clear();
        self.slots.extend(record.slots.into_iter().map(|slot| Slot {
            placement: slot.placement.unwrap_or_default(),
            charge: slot.pending_charge.map_or(ChargeState::Confirmed, ChargeState::Keyed),
            award: None,
        }));
        self.answer_if_final();
    }

    fn answer_if_final(&mut self) {
        if self.is_all_confirmed() {
            self.answer = Some(Ok(()));
        }
    }

    /// Notes that the slots are no longer those on record.
    pub(super) fn mark_changed(&mut self) {
        if let Some(id_state) = &mut self.id_state {
            id_state.changed = true;
        }
    }

    /// The record to store before any charge is sent, if there is one.
    pub fn propose(
        &mut self,
        fresh_origin: impl FnOnce() -> u64,
    ) -> Option<(RequestKey, IdempotencyRecord)> {
        let id_state = self.id_state.as_mut().filter(|id_state| id_state.changed)?;
        let origin = id_state.origin.unwrap_or_else(fresh_origin);
        let attempt = id_state.attempt.map_or(0, |attempt| attempt + 1);
        id_state.proposed = Some((origin, attempt));
        let slots = self.slots.iter().map(|slot| pb::Slot {
            placement: Some(slot.placement.clone()),
            pending_charge: if let ChargeState::Keyed(pending_charge) = slot.charge {
                Some(pending_charge)
            } else {
                None
            },
        });
        let (fingerprint, partial) = (id_state.fingerprint, self.partial);
        let record =
            IdempotencyRecord { fingerprint, origin, attempt, slots: slots.collect(), partial };
        Some((id_state.key, record))
    }

    pub fn has_unrecorded_changes(&self) -> bool {
        self.id_state.as_ref().is_some_and(|id_state| id_state.changed)
    }

    /// Takes the shard's result for the record that was proposed, if the shard answered.
    pub fn take_record_result(&mut self, result: Option<record_result::Kind>) {
        let Some(id_state) = &mut self.id_state else { return };
        if let Some(record_result::Kind::Accepted(_)) = result {
            (id_state.origin, id_state.attempt) = id_state.proposed.unzip();
            id_state.changed = false;
            return self.answer_if_final();
        }
        // This record is not known to be in force, so none of it may be charged.
        (id_state.attempt, id_state.changed) = (None, false);
        (self.open, self.partial) = (self.params.slots, false);
        self.slots.clear();
        match result {
            Some(record_result::Kind::Conflict(record)) => self.follow(Some(record)),
            Some(record_result::Kind::Full(_)) => self.fail_id_shard_full(),
            Some(record_result::Kind::Moved(_)) | None => {}
            Some(_) => self.follow(None),
        }
    }

    /// Ends a query whose id's shard has no room for it.
    pub fn fail_id_shard_full(&mut self) {
        let message = "the shard remembers as many request ids as it may; try again later";
        self.fail(FailureReason::Overloaded, message.into());
    }

    /// Ends a query whose id's shard is down.
    pub fn fail_id_shard_down(&mut self, cause: &str) {
        if self.may_be_recorded() {
            return self.fail_in_doubt(&format!("{cause}, and it keeps this request id"));
        }
        let message = format!("{cause}, and it keeps this request id; this call recorded nothing");
        self.fail(FailureReason::RequestIdUnavailable, message);
    }

    /// After a round of charges that left no slot open.
    pub(super) fn answer_with_id(&mut self, is_unknowable: bool) {
        if self.is_all_confirmed() && self.slots.len() == 1 {
            self.answer = Some(Ok(()));
        } else if (self.is_all_confirmed() || is_unknowable) && !self.answer_with_confirmed() {
            self.fail_in_doubt("a shard did not answer the charge");
        }
    }
}
