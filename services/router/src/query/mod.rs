//! One query's way from request to answer, over as many rounds as it takes. No I/O, no clock.
//!
//! An auction fills its open slots. A slot's charge is then confirmed; or refused, which opens the
//! slot again; or left in doubt, and then the slot is never given to anyone else.

mod active_ids;
mod idempotency;

use std::cmp::Reverse;

use allot_api::v1::{AllocateRequest, AllocateResponse, Failure, FailureReason, Placement};
use allot_auction::{Award, BidderId, Micros, Placed};
use allot_panics::{Panic, Work, catch, fail_point};
use allot_protocol::pb::{Counting, PendingCharge, Refusal, RequestKey};
use allot_protocol::{AuctionParams, bid_key};

pub use self::active_ids::{ActiveIds, CopyResult, Original};
use self::idempotency::IdempotencyState;

/// What stands between a slot and its token.
#[derive(Debug)]
pub enum ChargeState {
    Confirmed,
    /// A share of one bidder's summed charge in this round. It can be sent only once.
    Summed {
        contender: usize,
        cover: Micros,
        counting: Counting,
    },
    /// A charge of its own, which may be sent again and again.
    Keyed(PendingCharge),
    /// Whether it was charged will never be known.
    Lost,
}

#[derive(Debug)]
pub struct Slot {
    pub placement: Placement,
    pub charge: ChargeState,
    /// What it was won with, where this router ran the auction and there are other slots to rank.
    pub award: Option<Box<Award>>,
}

impl Slot {
    /// What it is yet to count towards.
    #[inline]
    pub fn counting(&self) -> Counting {
        match self.charge {
            ChargeState::Summed { counting, .. } => counting,
            ChargeState::Keyed(pending) => pending.counting.unwrap_or_default(),
            ChargeState::Confirmed | ChargeState::Lost => Counting::default(),
        }
    }

    /// The key of its bid, if breakdowns or learning count it.
    #[inline]
    pub fn counted_bid(&self) -> Option<u64> {
        let Counting { weight_ppm, in_breakdowns, .. } = self.counting();
        (in_breakdowns || weight_ppm > 0)
            .then(|| bid_key(&self.placement.keyword, &self.placement.ad_id))
    }

    fn is_confirmed(&self) -> bool {
        matches!(self.charge, ChargeState::Confirmed)
    }
}

/// What became of a slot's charge.
pub enum SlotOutcome {
    Confirmed {
        token: String,
    },
    Refused(Refusal),
    /// This copy had no effect.
    NotDone,
    InDoubt,
    /// In doubt, and there is no use in asking again.
    Unknowable,
}

#[derive(Debug, Default)]
pub struct Query {
    pub params: AuctionParams,
    /// Its place in its call.
    pub place: usize,
    /// Its filter's place in this round's request for scores.
    pub filter: usize,
    /// The fewest offers to list for it, once a list has proved too short.
    pub least_offers: u32,
    /// The shards have counted it as traffic.
    pub is_counted: bool,
    /// Copies with its request id wait for it.
    pub is_original: bool,
    pub slots: Vec<Slot>,
    /// How many slots the next auction should fill.
    open: usize,
    partial: bool,
    id_state: Option<Box<IdempotencyState>>,
    answer: Option<Result<(), Failure>>,
}

impl Query {
    /// A bad request is answered at once.
    pub fn new(place: usize, request: AllocateRequest) -> Self {
        let parsed = catch(Work::Scoring, || {
            fail_point("parsing", &request.query);
            AuctionParams::of_request(request)
        });
        let failure = match parsed {
            Ok(Ok((params, id))) => {
                let id_state = (!id.is_empty()).then(|| IdempotencyState::new(&id, &params).into());
                return Self { open: params.slots, params, place, id_state, ..Self::default() };
            }
            Ok(Err(cause)) => Failure::new(FailureReason::InvalidRequest, cause),
            Err(panic) => Failure::new(FailureReason::Internal, panic.to_string()),
        };
        Self { place, answer: Some(Err(failure)), ..Self::default() }
    }

    pub fn is_answered(&self) -> bool {
        self.answer.is_some()
    }

    pub fn request_key(&self) -> Option<RequestKey> {
        self.id_state.as_ref().map(|id_state| id_state.key)
    }

    pub fn open_slots(&self) -> usize {
        self.open
    }

    /// The bidders that have a slot, or may have paid for one.
    pub fn placed(&self) -> Vec<Placed> {
        let placed = |slot: &Slot| Placed {
            bidder: slot.placement.bidder_id.as_str().into(),
            ad: slot.placement.ad_id.clone(),
            award: slot.award.as_deref().copied(),
        };
        self.slots.iter().map(placed).collect()
    }

    /// Each time that its lists prove too short they grow, so in the end they are complete.
    pub fn ask_for_more_offers(&mut self) {
        self.least_offers = self.least_offers.max(self.params.slots as u32 + 1).saturating_mul(4);
    }

    /// Takes an auction's winners. Slots that it left empty stay empty.
    pub fn award(&mut self, winners: impl ExactSizeIterator<Item = Slot>, partial: bool) {
        let is_refill = !self.slots.is_empty();
        self.slots.reserve_exact(winners.len());
        self.slots.extend(winners);
        if is_refill && self.slots.iter().all(|slot| slot.award.is_some()) {
            self.slots.sort_by_cached_key(|Slot { placement, award, .. }| {
                (Reverse(award.as_ref().map(|it| it.score)), BidderId::from(&*placement.bidder_id))
            });
        }
        self.open = 0;
        self.partial |= partial;
        self.mark_changed();
    }

    /// Takes the outcomes of the slots that were charged, in their order, and answers if it can.
    pub fn settle(&mut self, mut outcome: impl FnMut(&mut Slot) -> SlotOutcome) {
        let mut is_unknowable = false;
        let before = self.slots.len();
        self.slots.retain_mut(|slot| {
            if matches!(slot.charge, ChargeState::Confirmed | ChargeState::Lost) {
                return true;
            }
            match (outcome(slot), &slot.charge) {
                (SlotOutcome::Confirmed { token }, _) => {
                    (slot.placement.token, slot.charge) = (token, ChargeState::Confirmed)
                }
                (SlotOutcome::Refused(_), _)
                | (SlotOutcome::NotDone, ChargeState::Summed { .. }) => return false,
                (_, ChargeState::Summed { .. }) => slot.charge = ChargeState::Lost,
                // Another router may have sent a keyed charge that this one did not.
                (SlotOutcome::NotDone | SlotOutcome::InDoubt, _) => {}
                (SlotOutcome::Unknowable, _) => is_unknowable = true,
            }
            true
        });
        self.open += before - self.slots.len();
        match self.id_state {
            _ if self.open > 0 => {}
            Some(_) => self.answer_with_id(is_unknowable),
            None => self.conclude("a shard did not answer the charge"),
        }
    }

    /// Answers with what is known now. `cause` is why, if something is still open or in doubt.
    pub fn conclude(&mut self, cause: &str) {
        let in_doubt = self.keep_confirmed();
        match &self.id_state {
            // An answer that is not recorded could differ from the one that a retry gets.
            Some(id_state) if id_state.may_be_recorded() => self.fail_in_doubt(cause),
            _ if !self.slots.is_empty() => self.answer = Some(Ok(())),
            _ if in_doubt => self.fail_in_doubt(cause),
            _ if self.open > 0 || self.id_state.is_some() => {
                self.fail(FailureReason::Unavailable, format!("{cause}; nothing was charged"));
            }
            _ => self.answer = Some(Ok(())),
        }
    }

    /// Ends a query whose scoring has panicked. What an earlier round has charged for stands.
    pub fn fail_by_panic(&mut self) {
        let cause = Panic(Work::Scoring).to_string();
        if self.slots.is_empty() && !self.may_be_recorded() {
            self.fail(FailureReason::Internal, cause);
        } else if !self.answer_with_confirmed() {
            self.conclude(&cause);
        }
    }

    /// Drops the slots that are in doubt, and says whether there were any.
    fn keep_confirmed(&mut self) -> bool {
        let in_doubt = self.slots.extract_if(.., |slot| !slot.is_confirmed()).count() > 0;
        self.partial |= in_doubt || self.open > 0;
        in_doubt
    }

    fn fail_in_doubt(&mut self, cause: &str) {
        self.fail(FailureReason::OutcomeUnknown, format!("outcome unknown: {cause}"));
    }

    fn fail(&mut self, reason: FailureReason, message: String) {
        self.answer = Some(Err(Failure::new(reason, message)));
    }

    pub fn into_result(self) -> Result<AllocateResponse, Failure> {
        let placements = self.slots.into_iter().map(|slot| slot.placement).collect();
        let answer = self.answer.expect("a call is answered only when its queries are");
        answer.map(|()| AllocateResponse { placements, partial: self.partial })
    }
}
