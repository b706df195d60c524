//! Cuts one caller's ordered queries into rounds: those of a batch, or of a stream's messages.
//!
//! A few queries join other callers' in a shared round. Many get rounds of their own, so that small
//! calls never wait in line behind them. The next such round is scored while this one is merged and
//! charged, and takes its [`OrderGuard`] after it.

use std::sync::Arc;

use allot_api::v1::AllocateRequest;
use allot_protocol::limits;
use futures::{FutureExt, Stream, StreamExt};
use tokio::sync::Semaphore;
use tokio::time::timeout_at;

use crate::admission::context_bytes;
use crate::call::Call;
use crate::round::{Load, OrderGuard, Permits, PreviousRound, Rounds, Sizing};

/// The rounds of one pipeline that may be scored or merged at once. More would need longer lists.
const ROUNDS_AHEAD: u32 = 2;
/// Up to this size, queries join a shared round.
const SHARED_SIZE: usize = 32;
/// Up to this size a call is light, as the batches are that the Rust client gathers.
const LIGHT_SIZE: usize = 2048;
/// So many bytes of a query are as much work as a slot.
const SIZE_BYTES: usize = 32;
/// The same for candidates and labels.
const CONTEXT_SIZE_BYTES: usize = 256;

/// A call, and its requests in order.
pub type Message = (Arc<Call>, Vec<AllocateRequest>);

/// A guess at the work that a request takes.
fn size(request: &AllocateRequest) -> usize {
    let text = request.query.len().min(limits::QUERY_BYTES) / SIZE_BYTES;
    text + context_bytes(request) / CONTEXT_SIZE_BYTES
        + (request.slots as usize).clamp(1, limits::SLOTS)
}

fn is_small(requests: &[AllocateRequest]) -> bool {
    requests.len() <= SHARED_SIZE && requests.iter().map(size).sum::<usize>() <= SHARED_SIZE
}

/// Decides one call's requests.
pub async fn run_one(rounds: &Arc<Rounds>, (call, requests): Message) {
    if is_small(&requests) {
        return rounds.share(rounds.part(call, (0..).zip(requests)));
    }
    let is_light = requests.iter().map(size).sum::<usize>() <= LIGHT_SIZE;
    let load = if is_light { Load::Light } else { Load::Heavy };
    run(Arc::clone(rounds), futures::stream::iter([(call, requests)]), load).await;
}

/// Decides the messages' requests in order, and returns once the last has begun.
pub async fn run(rounds: Arc<Rounds>, messages: impl Stream<Item = Message> + Unpin, load: Load) {
    let messages = messages.map(|(call, requests)| (call, 0, requests.into_iter()));
    let (mut messages, mut next) = (messages.fuse(), None);
    let (ahead, sizing) =
        (Arc::new(Semaphore::new(ROUNDS_AHEAD as usize)), Arc::<Sizing>::default());
    let mut previous = PreviousRound::default();
    loop {
        if next.is_none() {
            next = messages.next().await;
        }
        let Some((call, place, requests)) = &mut next else { return };
        let (order, this_round) = OrderGuard::new();
        let previous = std::mem::replace(&mut previous, this_round);
        if previous.is_over() && is_small(requests.as_slice()) {
            let mut part = rounds.part(Arc::clone(call), (*place..).zip(requests));
            (part.order, next) = (order, None);
            rounds.share(part);
            continue;
        }

        let permits = async {
            let places = if sizing.is_costly() { ROUNDS_AHEAD } else { 1 };
            let until_merged = Arc::clone(&ahead).acquire_many_owned(places).await.ok();
            Permits { until_merged, until_charged: Some(rounds.pipeline_permit(load).await) }
        };
        let permits = match call.last_start() {
            // Without permits, the round only tells the caller that its time has run out.
            Some(last_start) => timeout_at(last_start, permits).await.unwrap_or_default(),
            None => permits.await,
        };
        let (mut parts, mut taken) = (Vec::new(), 0);
        let most = sizing.size(rounds.has_small_calls());
        while taken < most
            && let Some((call, place, requests)) = &mut next
        {
            let fitting = requests.as_slice().iter().take_while(|request| {
                let fits = taken < most;
                taken += if fits { size(request) } else { 0 };
                fits
            });
            let count = fitting.count();
            parts.push(rounds.part(Arc::clone(call), (*place..).zip(requests.take(count))));
            *place += count;
            if requests.len() == 0 {
                next = messages.next().now_or_never().flatten();
            }
        }
        rounds.start_in_pipeline(parts, (previous, order), (Arc::clone(&sizing), taken), permits);
    }
}
