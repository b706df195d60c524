//! Where calls wait for a round. Admission bounds it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::{AllocateRequest, AllocateResult, Failure, FailureReason};
use allot_wire::limits;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::Instant;

use crate::call::{Call, Caller};
use crate::meters::Meters;

/// The room for calls that are refused when it is full, and again for streams, which wait.
const ROOM: usize = 1 << 16;
/// What a call takes of the room beyond one for each of its items.
const CALL_WEIGHT: usize = 7;
/// Explanations have their own room: each may be large, and none may crowd out an ad.
const EXPLANATIONS: usize = 64;
const SLOTS_PER_ROUND: usize = 16_384;

pub fn weight(items: usize) -> u32 {
    (items.min(limits::BATCH) + CALL_WEIGHT) as u32
}

#[derive(Clone)]
pub struct Queue {
    calls: mpsc::Sender<Call>,
    call_room: Arc<Semaphore>,
    stream_room: Arc<Semaphore>,
    explanation_room: Arc<Semaphore>,
    pub meters: Arc<Meters>,
}

impl Queue {
    pub fn new() -> (Self, Backlog) {
        let (calls, arrivals) = mpsc::channel(2 * ROOM / CALL_WEIGHT + 1);
        let [call_room, stream_room, explanation_room] =
            [ROOM, ROOM, EXPLANATIONS].map(|room| Arc::new(Semaphore::new(room)));
        let meters = Arc::new(Meters::new());
        meters.start_at_zero();
        let backlog = Backlog { arrivals, waiting: VecDeque::new(), meters: Arc::clone(&meters) };
        (Self { calls, call_room, stream_room, explanation_room, meters }, backlog)
    }

    /// How much of the room is taken.
    pub fn depth(&self) -> usize {
        2 * ROOM - self.call_room.available_permits() - self.stream_room.available_permits()
    }

    /// Lets a call in, or refuses it at once.
    pub fn admit(&self, items: usize) -> Result<OwnedSemaphorePermit, Failure> {
        check_size(items)?;
        take(&self.call_room, weight(items))
    }

    pub fn admit_explanation(&self) -> Result<OwnedSemaphorePermit, Failure> {
        take(&self.explanation_room, 1)
    }

    /// Lets a stream's message in once there is room. Until then the stream is not read.
    pub async fn admit_in_turn(
        &self,
        requests: &[AllocateRequest],
    ) -> Result<OwnedSemaphorePermit, Failure> {
        check_size(requests.len()).and(check_slots(requests))?;
        let room = Arc::clone(&self.stream_room).acquire_many_owned(weight(requests.len()));
        Ok(room.await.expect("the room is never closed"))
    }

    /// Joins the queue at once, so that calls are decided in the order of these submissions.
    pub fn submit(
        &self,
        requests: Vec<AllocateRequest>,
        caller: Caller,
        admission: OwnedSemaphorePermit,
    ) -> impl Future<Output = Vec<AllocateResult>> + use<> {
        let items = requests.len();
        let (call, answer) = Call::new(requests, caller, admission);
        self.requeue(call);
        async move {
            answer.await.unwrap_or_else(|_| {
                let message = "outcome unknown: the router stopped";
                vec![Err(Failure::new(FailureReason::OutcomeUnknown, message)).into(); items]
            })
        }
    }

    /// Answers the call if it is done, and otherwise puts it in line for a round.
    pub fn requeue(&self, call: Call) {
        // Every admitted call has a place, so this fails only once the router has stopped.
        if let Some(call) = call.finish(&self.meters) {
            self.calls.try_send(call).ok();
        }
    }
}

fn take(room: &Arc<Semaphore>, weight: u32) -> Result<OwnedSemaphorePermit, Failure> {
    Arc::clone(room).try_acquire_many_owned(weight).map_err(|_| {
        Failure::new(FailureReason::Overloaded, "the router is overloaded; try again later")
    })
}

/// A query with too many slots of its own fails alone, so it counts only as the limit here.
pub fn check_slots(requests: &[AllocateRequest]) -> Result<(), Failure> {
    let slots = requests.iter().map(|request| limits::SLOTS.min(request.slots as usize)).sum();
    limits::count("slots in one message", slots, limits::BATCH_SLOTS)
        .map_err(|cause| Failure::new(FailureReason::InvalidRequest, cause))
}

fn check_size(items: usize) -> Result<(), Failure> {
    limits::count("items in one message", items, limits::BATCH)
        .map_err(|cause| Failure::new(FailureReason::InvalidRequest, cause))
}

/// The queue's other end.
pub struct Backlog {
    arrivals: mpsc::Receiver<Call>,
    waiting: VecDeque<Call>,
    meters: Arc<Meters>,
}

impl Backlog {
    /// Takes whatever has arrived. There is no timer, so a lone call is not delayed.
    pub async fn next_round(&mut self) -> Vec<Call> {
        if self.waiting.is_empty() {
            self.waiting.extend(self.arrivals.recv().await);
        }
        self.take_arrivals();
        let (now, mut slots, mut calls) = (Instant::now(), 0, Vec::new());
        while slots < SLOTS_PER_ROUND
            && let Some(mut call) = self.waiting.pop_front()
        {
            call.expire(now);
            if let Some(call) = call.finish(&self.meters) {
                slots += call.slots();
                calls.push(call);
            }
        }
        calls
    }

    pub fn has_full_round(&mut self) -> bool {
        self.take_arrivals();
        let mut slots = 0;
        self.waiting.iter().any(|call| {
            slots += call.slots();
            slots >= SLOTS_PER_ROUND
        })
    }

    /// Returns calls to the head of the line, in their order.
    pub fn put_back(&mut self, calls: Vec<Call>) {
        calls.into_iter().rev().for_each(|call| self.waiting.push_front(call));
    }

    /// The least patience among the calls in line.
    pub fn patience(&mut self) -> Option<Duration> {
        self.take_arrivals();
        self.waiting.iter().map(|call| call.schedule.patience).min()
    }

    /// Moves the calls that have run out of patience to the head of the line.
    pub fn hurry(&mut self, silence: Duration) {
        self.waiting.make_contiguous().sort_by_key(|call| call.schedule.patience > silence);
    }

    fn take_arrivals(&mut self) {
        self.waiting.extend(std::iter::from_fn(|| self.arrivals.try_recv().ok()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn explanations_fill_only_their_own_room() {
        let (queue, _backlog) = Queue::new();
        let mut admitted: Vec<_> =
            (0..EXPLANATIONS).map(|_| queue.admit_explanation().unwrap()).collect();
        assert_eq!(queue.admit_explanation().unwrap_err().reason(), FailureReason::Overloaded);
        assert_eq!(queue.depth(), 0);
        admitted.pop();
        assert!(queue.admit_explanation().is_ok());
    }
}
