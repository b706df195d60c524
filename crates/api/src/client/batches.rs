//! Gathers concurrent queries for one router into batches, which cost a tenth of a call each.
//!
//! This carries single attempts. Each query keeps its own deadline, request id and retries.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use prost::Message;
use tokio::runtime::Handle;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout};

use super::call::{Router, call_within};
use crate::v1::{AllocateBatchRequest, AllocateRequest, AllocateResponse, Failure, FailureReason};

/// A batch waits for a call that is under way to end, but only this long for each query of the last
/// batch. So batches grow with the load, and overlap when it is light or the router is far away.
const LINGER_PER_QUERY: Duration = Duration::from_micros(100);
const LONGEST_LINGER: Duration = Duration::from_millis(10);
/// Keeps an answer under gRPC's usual limit of 4 MiB, however long its ids are.
const BATCH_SLOTS: usize = 2048;
/// A larger request goes alone, so that no batch passes the limits of a message.
const LARGEST_BYTES: usize = 4096;
const MOST_SLOTS: u32 = 100;
/// A batch has its earliest deadline, so a query joins it only if that costs it this little of its time.
const DEADLINE_PARTS: u32 = 8;

type Answer = Result<AllocateResponse, Failure>;

#[derive(Debug)]
pub struct Batches {
    pub router: Router,
    state: Mutex<State>,
    ended: Notify,
    /// The one that the connection runs on. A caller's own may stop while others still wait.
    runtime: Handle,
}

#[derive(Debug, Default)]
struct State {
    /// Each has a caller that waits for it. A task is on its way to send them, if there are any.
    waiting: Vec<Waiting>,
    under_way: usize,
    /// How many queries were last sent together.
    last_sent: u32,
}

#[derive(Debug)]
struct Waiting {
    request: AllocateRequest,
    deadline: Instant,
    answer: oneshot::Sender<Answer>,
}

impl State {
    fn linger(&self, now: Instant) -> Duration {
        let soonest =
            self.waiting.iter().map(|it| it.deadline).min().filter(|_| self.under_way > 0);
        let spare =
            soonest.map_or(Duration::ZERO, |it| it.saturating_duration_since(now) / DEADLINE_PARTS);
        (LINGER_PER_QUERY * self.last_sent).min(LONGEST_LINGER).min(spare)
    }
}

/// Counts a call as under way until it is dropped.
struct UnderWay(Arc<Batches>);

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.0.state().under_way -= 1;
        self.0.ended.notify_waiters();
    }
}

/// The task that sends the waiting queries. If its runtime drops it, they fail and do not hang.
struct Sender(Option<Arc<Batches>>);

impl Drop for Sender {
    fn drop(&mut self) {
        self.0.iter().for_each(|batches| batches.state().waiting.clear());
    }
}

impl Batches {
    pub fn new(router: Router) -> Arc<Self> {
        Arc::new(Self {
            router,
            state: Mutex::default(),
            ended: Notify::new(),
            runtime: Handle::current(),
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn waiting(&self) -> usize {
        self.state().waiting.len()
    }

    fn begin(self: &Arc<Self>, state: &mut State) -> UnderWay {
        state.under_way += 1;
        UnderWay(Arc::clone(self))
    }

    /// Makes one attempt at a query. A lone one is sent at once.
    pub async fn allocate(self: &Arc<Self>, request: AllocateRequest, deadline: Instant) -> Answer {
        let fits = request.encoded_len() + 4 * (request.candidates.len() + request.labels.len())
            <= LARGEST_BYTES
            && request.slots <= MOST_SLOTS;
        let (answer, answered) = oneshot::channel();
        let (alone, is_first) = {
            let state = &mut *self.state();
            if !fits || state.under_way == 0 && state.last_sent <= 1 && state.waiting.is_empty() {
                (Some((request, self.begin(state))), false)
            } else {
                state.waiting.push(Waiting { request, deadline, answer });
                (None, state.waiting.len() == 1)
            }
        };
        if let Some((request, _under_way)) = alone {
            let call = async |mut router: Router, request| router.allocate(request).await;
            return Box::pin(call_within(&self.router, request, deadline, call)).await;
        }
        if is_first {
            self.runtime.spawn(Sender(Some(Arc::clone(self))).send_waiting());
        }
        let answer = tokio::time::timeout_at(deadline, answered).await.ok().and_then(Result::ok);
        answer.unwrap_or_else(|| {
            let message = "outcome unknown: the router did not answer in time";
            Err(Failure::new(FailureReason::OutcomeUnknown, message))
        })
    }

    async fn send(&self, batch: Vec<Waiting>) {
        let deadline = batch[0].deadline;
        let (requests, answers): (Vec<_>, Vec<_>) =
            batch.into_iter().map(|it| (it.request, it.answer)).unzip();
        let call = async |mut router: Router, request| router.allocate_batch(request).await;
        match call_within(&self.router, AllocateBatchRequest { requests }, deadline, call).await {
            Ok(response) => {
                for (answer, result) in answers.into_iter().zip(response.results) {
                    answer.send(result.into_result()).ok();
                }
            }
            Err(failure) => answers.into_iter().for_each(|it| drop(it.send(Err(failure.clone())))),
        }
    }
}

impl Sender {
    async fn send_waiting(mut self) {
        if let Some(batches) = &self.0 {
            let (ended, linger) =
                (batches.ended.notified(), batches.state().linger(Instant::now()));
            if !linger.is_zero() {
                timeout(linger, ended).await.ok();
            }
            // The callers that the last answer woke get to call again first.
            let mut before = 0;
            while let waiting = batches.waiting().min(BATCH_SLOTS)
                && waiting > before
            {
                before = waiting;
                tokio::task::yield_now().await;
            }
        }
        let Some(batches) = self.0.take() else { return };
        let waiting = std::mem::take(&mut batches.state().waiting);
        batches.state().last_sent = waiting.len() as u32;
        for batch in cut(waiting, Instant::now()) {
            let under_way = batches.begin(&mut batches.state());
            tokio::spawn(async move { under_way.0.send(batch).await });
        }
    }
}

/// Batches of like deadlines, each with its earliest first. Callers that have gone are left out.
fn cut(mut waiting: Vec<Waiting>, now: Instant) -> Vec<Vec<Waiting>> {
    waiting.retain(|it| !it.answer.is_closed());
    waiting.sort_by_key(|it| it.deadline);
    let (mut batches, mut slots) = (Vec::<Vec<Waiting>>::new(), 0);
    for query in waiting {
        let own_slots = query.request.slots.max(1) as usize;
        let latest =
            query.deadline - query.deadline.saturating_duration_since(now) / DEADLINE_PARTS;
        slots += own_slots;
        match batches.last_mut().filter(|it| slots <= BATCH_SLOTS && it[0].deadline >= latest) {
            Some(batch) => batch.push(query),
            None => {
                batches.push(vec![query]);
                slots = own_slots;
            }
        }
    }
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_has_like_deadlines_few_enough_slots_and_no_caller_that_has_gone() {
        let (now, mut callers) = (Instant::now(), Vec::new());
        let queries =
            [(5000, 1), (200, 1), (210, 1), (0, 1), (260, 1)].into_iter().chain([(5000, 100); 21]);
        let waiting = queries.map(|(millis, slots)| {
            let (answer, caller) = oneshot::channel();
            callers.extend((millis > 0).then_some(caller));
            let request = AllocateRequest { slots, ..Default::default() };
            Waiting { request, deadline: now + Duration::from_millis(millis), answer }
        });
        let batches = cut(waiting.collect(), now);
        let batches = batches.iter().map(|it| ((it[0].deadline - now).as_millis(), it.len()));
        assert_eq!(batches.collect::<Vec<_>>(), [(200, 2), (260, 1), (5000, 21), (5000, 1)]);
    }
}
