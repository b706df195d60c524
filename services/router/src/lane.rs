//! Cuts one caller's ordered queries into rounds: those of a batch, or of a stream's messages.
//!
//! A few queries join other callers' in a shared round. Many get rounds of their own, so that small
//! calls never wait in line behind them. The next such round is scored while this one is merged and
//! charged, and takes its [`Turn`] after it.

use std::sync::Arc;

use allot_api::v1::AllocateRequest;
use allot_wire::limits;
use futures::{FutureExt, Stream, StreamExt};
use tokio::sync::Semaphore;
use tokio::time::timeout_at;

use crate::call::Call;
use crate::round::{After, Load, Permits, Rounds, Sizing, Turn};

/// The rounds of one lane that may be scored or merged at once. More would need longer lists.
const ROUNDS_AHEAD: u32 = 2;
/// Up to this weight, queries join a shared round.
const SHARED_WEIGHT: usize = 32;
/// Up to this weight a call is light, as the batches are that the Rust client gathers.
const LIGHT_WEIGHT: usize = 2048;
/// So many bytes of a query are as much work as a slot.
const WEIGHT_BYTES: usize = 32;

/// A call, and its requests in order.
pub type Message = (Arc<Call>, Vec<AllocateRequest>);

/// A guess at the work that a request takes.
fn weight(request: &AllocateRequest) -> usize {
    let text = request.query.len().min(limits::QUERY_BYTES) / WEIGHT_BYTES;
    text + (request.slots as usize).clamp(1, limits::SLOTS)
}

fn is_small(requests: &[AllocateRequest]) -> bool {
    requests.len() <= SHARED_WEIGHT && requests.iter().map(weight).sum::<usize>() <= SHARED_WEIGHT
}

/// Decides one call's requests.
pub async fn run_one(rounds: &Arc<Rounds>, (call, requests): Message) {
    if is_small(&requests) {
        return rounds.share(rounds.part(call, (0..).zip(requests)));
    }
    let is_light = requests.iter().map(weight).sum::<usize>() <= LIGHT_WEIGHT;
    let load = if is_light { Load::Light } else { Load::Heavy };
    run(Arc::clone(rounds), futures::stream::iter([(call, requests)]), load).await;
}

/// Decides the messages' requests in order, and returns once the last has begun.
pub async fn run(rounds: Arc<Rounds>, messages: impl Stream<Item = Message> + Unpin, load: Load) {
    let messages = messages.map(|(call, requests)| (call, 0, requests.into_iter()));
    let (mut messages, mut next) = (messages.fuse(), None);
    let (ahead, sizing) =
        (Arc::new(Semaphore::new(ROUNDS_AHEAD as usize)), Arc::<Sizing>::default());
    let mut after = After::default();
    loop {
        if next.is_none() {
            next = messages.next().await;
        }
        let Some((call, place, requests)) = &mut next else { return };
        let (turn, after_this) = Turn::new();
        let after = std::mem::replace(&mut after, after_this);
        if after.is_over() && is_small(requests.as_slice()) {
            let mut part = rounds.part(Arc::clone(call), (*place..).zip(requests));
            (part.turn, next) = (turn, None);
            rounds.share(part);
            continue;
        }

        let permits = async {
            let places = if sizing.is_costly() { ROUNDS_AHEAD } else { 1 };
            let until_merged = Arc::clone(&ahead).acquire_many_owned(places).await.ok();
            Permits { until_merged, until_charged: Some(rounds.lane_permit(load).await) }
        };
        let permits = match call.last_start() {
            // Without permits, the round only tells the caller that its time has run out.
            Some(last_start) => timeout_at(last_start, permits).await.unwrap_or_default(),
            None => permits.await,
        };
        let (mut parts, mut taken) = (Vec::new(), 0);
        let most = sizing.weight(rounds.has_small_calls());
        while taken < most
            && let Some((call, place, requests)) = &mut next
        {
            let fitting = requests.as_slice().iter().take_while(|request| {
                let fits = taken < most;
                taken += if fits { weight(request) } else { 0 };
                fits
            });
            let count = fitting.count();
            parts.push(rounds.part(Arc::clone(call), (*place..).zip(requests.take(count))));
            *place += count;
            if requests.len() == 0 {
                next = messages.next().now_or_never().flatten();
            }
        }
        rounds.start_in_lane(parts, (after, turn), (Arc::clone(&sizing), taken), permits);
    }
}
