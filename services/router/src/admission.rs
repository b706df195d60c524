//! Bounds the work, and so the memory, that a router has taken on.
//!
//! Each kind of caller has room of its own, so that none can shut another out.

use std::sync::Arc;

use allot_api::v1::{AllocateRequest, Failure, FailureReason};
use allot_protocol::limits;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The units of each room. A unit is a slot, an event or a bidder, or this many bytes of text.
pub const ROOM: usize = 1 << 16;
const UNIT_BYTES: usize = 256;
/// What a call takes beyond its items.
const CALL_UNITS: usize = 7;
/// A larger call counts as this, so that it never has a room to itself.
const LARGEST: usize = ROOM / 2;
/// A call of up to this many units is a small one.
const SMALL: usize = 64;
/// A call of up to this many, as the Rust client gathers, can use the small calls' spare room.
const MEDIUM: usize = 4096;
/// No more small calls than this can have been admitted.
pub const MOST_CALLS: usize = 3 * ROOM / CALL_UNITS;
const EXPLANATIONS: usize = 64;

/// How large a call is.
#[derive(Clone, Copy, Debug)]
pub struct Units(pub u32);

impl Units {
    /// Refuses more items than a message may have.
    pub fn of_items(items: usize, bytes: usize) -> Result<Self, Failure> {
        check("items in one message", items, limits::BATCH)?;
        Ok(Self::of(items, bytes))
    }

    /// Refuses more queries or slots than a message may have.
    pub fn of_queries(requests: &[AllocateRequest]) -> Result<Self, Failure> {
        // A query with too many slots of its own fails alone, so it counts only as the limit here.
        let slots = requests.iter().map(|it| (it.slots as usize).clamp(1, limits::SLOTS)).sum();
        check("items in one message", requests.len(), limits::BATCH)?;
        check("slots in one message", slots, limits::BATCH_SLOTS)?;
        let whole_units = |it: &AllocateRequest| {
            (it.query.len() + it.request_id.len() + context_bytes(it)) / UNIT_BYTES
        };
        Ok(Self::of(slots + requests.iter().map(whole_units).sum::<usize>(), 0))
    }

    fn of(items: usize, bytes: usize) -> Self {
        Self((CALL_UNITS + items + bytes / UNIT_BYTES).min(ROOM) as u32)
    }

    fn of_room(self) -> u32 {
        self.0.min(LARGEST as u32)
    }

    fn is_small(self) -> bool {
        self.0 as usize <= SMALL
    }
}

/// About the memory that a request's candidates and labels take.
pub fn context_bytes(request: &AllocateRequest) -> usize {
    const ITEM_BYTES: usize = 32;
    let texts = request.candidates.iter().map(|it| &it.ad_id).chain(&request.labels);
    texts.map(|text| ITEM_BYTES + text.len()).sum::<usize>()
        + request.user_id.len()
        + 4 * request.slot_weights_ppm.len()
}

fn check(name: &str, count: usize, limit: usize) -> Result<(), Failure> {
    limits::count(name, count, limit)
        .map_err(|cause| Failure::new(FailureReason::InvalidRequest, cause))
}

#[derive(Clone)]
pub struct Admission {
    small: Arc<Semaphore>,
    large: Arc<Semaphore>,
    streams: Arc<Semaphore>,
    explanations: Arc<Semaphore>,
}

impl Admission {
    pub fn new() -> Self {
        let [small, large, streams, explanations] =
            [ROOM, ROOM, ROOM, EXPLANATIONS].map(|room| Arc::new(Semaphore::new(room)));
        Self { small, large, streams, explanations }
    }

    /// How many units are taken.
    pub fn depth(&self) -> usize {
        let rooms = [&self.small, &self.large, &self.streams];
        rooms.iter().map(|room| ROOM - room.available_permits()).sum()
    }

    /// Lets a call in, or refuses it at once.
    pub fn admit(&self, units: Units) -> Result<OwnedSemaphorePermit, Failure> {
        if units.is_small() {
            return take(&self.small, units.0);
        }
        take(&self.large, units.of_room())
            .or_else(|full| self.take_spare(units, MEDIUM).ok_or(full))
    }

    /// Takes from the room of small calls, while over half of it is free.
    fn take_spare(&self, units: Units, most: usize) -> Option<OwnedSemaphorePermit> {
        let fits = units.0 as usize <= most && self.small.available_permits() > ROOM / 2;
        fits.then(|| take(&self.small, units.0).ok())?
    }

    pub fn admit_explanation(&self) -> Result<OwnedSemaphorePermit, Failure> {
        take(&self.explanations, 1)
    }

    /// Lets a stream's message in once there is room. Until then the stream is not read.
    pub async fn admit_in_turn(&self, units: Units) -> OwnedSemaphorePermit {
        // A small message does not queue behind other streams, while calls have room to spare.
        if let Some(permit) = self.take_spare(units, SMALL) {
            return permit;
        }
        Arc::clone(&self.streams)
            .acquire_many_owned(units.of_room())
            .await
            .expect("no room is closed")
    }
}

fn take(room: &Arc<Semaphore>, units: u32) -> Result<OwnedSemaphorePermit, Failure> {
    Arc::clone(room).try_acquire_many_owned(units).map_err(|_| {
        Failure::new(FailureReason::Overloaded, "the router is overloaded; try again later")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn explanations_fill_only_their_own_room() {
        let rooms = Admission::new();
        let mut admitted: Vec<_> =
            (0..EXPLANATIONS).map(|_| rooms.admit_explanation().unwrap()).collect();
        assert_eq!(rooms.admit_explanation().unwrap_err().reason(), FailureReason::Overloaded);
        assert_eq!(rooms.depth(), 0);
        admitted.pop();
        assert!(rooms.admit_explanation().is_ok());
    }

    #[test]
    fn the_largest_calls_leave_room_for_the_batches_that_a_client_gathers() {
        let (rooms, largest) = (Admission::new(), Units(ROOM as u32));
        let admitted: Vec<_> = std::iter::from_fn(|| rooms.admit(largest).ok()).collect();
        assert_eq!(admitted.len(), 2);
        assert!(rooms.admit(Units::of_items(2048, 0).unwrap()).is_ok());
    }

    #[test]
    fn slots_and_text_take_room_and_large_calls_leave_small_ones_theirs() {
        let wide = AllocateRequest { slots: 100, ..Default::default() };
        let long = AllocateRequest { query: "a".repeat(2048), ..Default::default() };
        for (request, most) in [(wide, 6), (long, 109)] {
            let (rooms, units) =
                (Admission::new(), Units::of_queries(&vec![request; 100]).unwrap());
            let admitted: Vec<_> = std::iter::from_fn(|| rooms.admit(units).ok()).collect();
            assert_eq!(admitted.len(), most);
            assert!(rooms.admit(Units::of_items(1, 0).unwrap()).is_ok());
        }
    }
}
