//! A round takes some queries through four steps, each with a file: `score`, `merge`, `record` and
//! `charge`. Then `answer` signs their tokens.
//!
//! Each round is a task, and rounds overlap: none waits for another's commit. Two things make the
//! decisions those of a one-at-a-time run all the same (promise 4). A round deducts what the others
//! have spent from the budgets that it is given (`unconfirmed`), and one caller's rounds merge and
//! charge in order (`order`).
//!
//! Every round makes progress. It keeps the decisions that are proven, and scores the rest again
//! from the first that is not, with longer lists (`decide`).

mod answer;
mod batch;
mod charge;
mod charge_lists;
mod decide;
mod distinct_filters;
mod gather;
mod large;
mod merge;
mod moving;
mod order;
mod part;
mod record;
mod replies;
mod score;
mod sizing;
mod spans;
mod unconfirmed;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use allot_api::v1::{AllocateRequest, Failure, FailureReason};
use allot_protocol::pb::ChargeKey;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};
use xxhash_rust::xxh3::xxh3_64;

pub use self::order::{OrderGuard, PreviousRound};
use self::part::Part;
pub use self::sizing::Sizing;
use self::unconfirmed::Unconfirmed;
use crate::admission::MOST_CALLS;
use crate::call::Call;
use crate::cluster::Cluster;
use crate::lock::lock;
use crate::metrics::Metrics;
use crate::query::{ActiveIds, CopyResult, Original, Query};
use crate::sampler::Sampler;
use crate::{Options, batcher};

/// The queries of a round that small calls share.
const SHARED_QUERIES: usize = 2048;
/// The rounds of each [`Load`] that may be under way, which leaves a shard room for the shared ones.
const PIPELINE_ROUNDS: usize = 64;
/// For this long after a small call, more are expected.
const SMALL_CALLS_LAST: Duration = Duration::from_millis(100);

/// Light calls wait for permits of their own, and so not behind heavy ones.
#[derive(Clone, Copy)]
pub enum Load {
    Light,
    Heavy,
}

/// What lets a pipeline's round be under way.
#[derive(Default)]
pub struct Permits {
    /// Of its pipeline.
    pub until_merged: Option<OwnedSemaphorePermit>,
    /// From [`Rounds::pipeline_permit`].
    pub until_charged: Option<OwnedSemaphorePermit>,
}

struct Round {
    rounds: Arc<Rounds>,
    parts: Vec<Part>,
    previous: PreviousRound,
    /// Held even if no part is left, so that the next round still comes after the one before.
    order: OrderGuard,
    sizing: Arc<Sizing>,
    size: usize,
    /// Its parts are of different calls, with no order among them.
    is_shared: bool,
    /// Its next query waits for partitions to change shards.
    waits_for_move: bool,
}

/// Why a round begins again, with no query decided.
#[derive(Clone, Copy, Debug)]
enum Retry {
    NoShardReplied,
    /// A shard has newer settings than those that the router asked under.
    NewerSettings,
    /// The replies are not all of one layout, or are from before a move that is known by now.
    NewerLayout,
    MalformedReply,
    /// The caller's last round took so long that these scores are old.
    StaleScores,
    /// Every query has run out of time, so the next try ends the round.
    NoQueriesLeft,
}

/// What a router's rounds have in common.
pub struct Rounds {
    cluster: Arc<Cluster>,
    pub metrics: Arc<Metrics>,
    pub sampler: Sampler,
    options: Options,
    unconfirmed: Unconfirmed,
    ids: Arc<ActiveIds>,
    /// The slots of the rounds that have asked for scores, and whose charges are not confirmed.
    open_slots: AtomicUsize,
    /// The next number for a charge or a record.
    numbers: AtomicU64,
    small_calls: mpsc::Sender<Part>,
    last_small_call: Mutex<Option<Instant>>,
    shared_sizing: Arc<Sizing>,
    /// By [`Load`].
    pipeline_permits: [Arc<Semaphore>; 2],
}

impl Rounds {
    pub fn start(cluster: Arc<Cluster>, metrics: Arc<Metrics>, options: Options) -> Arc<Self> {
        let (small_calls, arrivals) = mpsc::channel(MOST_CALLS);
        let rounds = Arc::new(Self {
            sampler: Sampler::new(options.seed),
            cluster,
            metrics,
            options,
            unconfirmed: Unconfirmed::default(),
            ids: Arc::default(),
            open_slots: AtomicUsize::new(0),
            numbers: AtomicU64::new(
                xxh3_64(&options.seed.to_le_bytes()) / ChargeKey::BLOCK * ChargeKey::BLOCK,
            ),
            small_calls,
            last_small_call: Mutex::default(),
            shared_sizing: Arc::default(),
            pipeline_permits: [(); 2].map(|()| Arc::new(Semaphore::new(PIPELINE_ROUNDS))),
        });
        let shared = Arc::clone(&rounds);
        let size = (SHARED_QUERIES, |part: &Part| part.queries.len());
        rounds.cluster.spawn(batcher::run(arrivals, size, move |parts| {
            *lock(&shared.last_small_call) = Some(Instant::now());
            shared.start_round(parts)
        }));
        rounds
    }

    /// Checks some of a call's requests, each with its place. Call in the order of the requests.
    pub fn part(
        self: &Arc<Self>,
        call: Arc<Call>,
        requests: impl Iterator<Item = (usize, AllocateRequest)>,
    ) -> Part {
        let (deadlines, ids) = (call.deadlines(), Arc::clone(&self.ids));
        let queries = Vec::with_capacity(requests.size_hint().0);
        let mut part = Part { call, queries, deadlines, order: OrderGuard::default(), ids };
        for (place, request) in requests {
            let mut query = Query::new(place, request);
            match self.ids.begin(&mut query) {
                None => part.queries.push(query),
                Some(original) => {
                    let mut copy = part.split_off(part.queries.len());
                    copy.queries.push(query);
                    self.cluster.spawn(Arc::clone(self).await_original(copy, original));
                }
            }
        }
        self.sampler.offer(&part.queries);
        if part.queries.is_empty() {
            part.call.answer([]);
        }
        part
    }

    async fn await_original(self: Arc<Self>, copy: Part, original: oneshot::Receiver<Original>) {
        let (query, answer_by) = (&copy.queries[0], copy.deadlines.answer_by);
        let result = match timeout_at(answer_by, original).await {
            Ok(original) => {
                original.map_or(CopyResult::Retry, |it| it.result_for(query, answer_by))
            }
            Err(_) => {
                let message = "outcome unknown: another call with this request id is under way";
                CopyResult::Answer(Err(Failure::new(FailureReason::OutcomeUnknown, message)).into())
            }
        };
        match result {
            CopyResult::Answer(result) => copy.call.answer([(query.place, result)]),
            CopyResult::Retry => self.share(copy),
        }
    }

    /// Puts a few queries into the next shared round.
    pub fn share(self: &Arc<Self>, part: Part) {
        if let Err(mpsc::error::TrySendError::Full(part)) = self.small_calls.try_send(part) {
            self.start_round(vec![part]);
        }
    }

    pub fn has_small_calls(&self) -> bool {
        lock(&self.last_small_call).is_some_and(|last| last.elapsed() < SMALL_CALLS_LAST)
    }

    pub async fn pipeline_permit(&self, load: Load) -> OwnedSemaphorePermit {
        Arc::clone(&self.pipeline_permits[load as usize])
            .acquire_owned()
            .await
            .expect("it is never closed")
    }

    /// Starts a round of one caller's own, whose size is given with the caller's sizing.
    pub fn start_in_pipeline(
        self: &Arc<Self>,
        parts: Vec<Part>,
        (previous, order): (PreviousRound, OrderGuard),
        (sizing, size): (Arc<Sizing>, usize),
        permits: Permits,
    ) {
        let rounds = Arc::clone(self);
        self.cluster.spawn(
            Round {
                rounds,
                parts,
                previous,
                order,
                sizing,
                size,
                is_shared: false,
                waits_for_move: false,
            }
            .run(permits),
        );
    }

    /// Starts a round that waits for no other.
    fn start_round(self: &Arc<Self>, parts: Vec<Part>) -> JoinHandle<Option<()>> {
        let (rounds, sizing) = (Arc::clone(self), Arc::clone(&self.shared_sizing));
        let (previous, order) = Default::default();
        self.cluster.spawn(
            Round {
                rounds,
                parts,
                previous,
                order,
                sizing,
                size: 0,
                is_shared: true,
                waits_for_move: false,
            }
            .run(Permits::default()),
        )
    }

    /// Numbers that no other charge or record has. They begin a block, as [`ChargeKey::BLOCK`] asks.
    fn draw(&self, count: usize) -> impl Iterator<Item = u64> + use<> {
        let count = (count as u64).next_multiple_of(ChargeKey::BLOCK);
        let first = self.numbers.fetch_add(count, Relaxed);
        (0..count).map(move |at| first.wrapping_add(at))
    }
}

/// Counts a round's slots as open until it is dropped.
struct OpenSlots(Arc<Rounds>, usize);

impl OpenSlots {
    /// Also gives the slots of the other rounds.
    fn add(rounds: &Arc<Rounds>, slots: usize) -> (Self, usize) {
        (Self(Arc::clone(rounds), slots), rounds.open_slots.fetch_add(slots, Relaxed))
    }
}

impl Drop for OpenSlots {
    fn drop(&mut self) {
        self.0.open_slots.fetch_sub(self.1, Relaxed);
    }
}

fn open_queries(parts: &mut [Part]) -> impl Iterator<Item = &mut Query> {
    parts.iter_mut().flat_map(Part::open_queries)
}
