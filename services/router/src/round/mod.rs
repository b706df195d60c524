//! One round: score, merge, record the plans of request ids, charge.
//!
//! Rounds run one after another. The next round's request for scores follows this one's charges on
//! the same stream, and the shard answers it only once they are applied. That is why batching
//! changes no decision (promise 4), and why a round need not wait for its verdicts.

mod book;
mod depths;
mod gather;
mod settle;
mod step;
mod tally;

use std::sync::Arc;
use std::time::Duration;

use allot_auction::Award;
use allot_wire::pb::session_request::Kind as Request;
use allot_wire::pb::session_response::Kind as Reply;
use allot_wire::pb::{
    ChargeKey, Decisions, Layout, Outcome, Plan, RequestKey, Score, command, outcome,
};
use allot_wire::{Decision, ShardId};
use foldhash::{HashMap, HashSet};
use prost::Message;
use tokio::task::{JoinHandle, yield_now};
use tokio::time::{Instant, sleep, timeout};
use xxhash_rust::xxh3::xxh3_64;

use self::book::Book;
use self::depths::Depths;
use self::gather::{Gathered, gather};
use self::step::Step;
use self::tally::Tally;
use crate::call::{Call, LONGEST_PATIENCE, OUTAGE};
use crate::cluster::Cluster;
use crate::link::RETRY_PAUSE;
use crate::query::{Due, Query, Slot};
use crate::queue::{Backlog, Queue};

/// The longest that a round which is not full waits for the last one's verdicts.
const LINGER: Duration = Duration::from_millis(10);

pub struct Rounds {
    cluster: Arc<Cluster>,
    queue: Queue,
    backlog: Backlog,
    depths: Depths,
    /// The last number given to a charge or a plan.
    drawn: u64,
}

struct Round {
    calls: Vec<Call>,
    book: Book,
    /// By shard: whether it takes part.
    present: Vec<bool>,
}

fn taking_part(calls: &mut [Call]) -> impl Iterator<Item = &mut Query> {
    calls.iter_mut().flat_map(Call::taking_part)
}

fn bidding(calls: &mut [Call]) -> impl Iterator<Item = &mut Query> {
    taking_part(calls).filter(|query| query.open_slots() > 0)
}

impl Rounds {
    pub fn new(cluster: Arc<Cluster>, queue: Queue, backlog: Backlog, seed: u64) -> Self {
        Self {
            cluster,
            queue,
            backlog,
            depths: Depths::default(),
            drawn: xxh3_64(&seed.to_le_bytes()),
        }
    }

    pub async fn run(mut self) {
        let cluster = Arc::clone(&self.cluster);
        loop {
            let mut calls = self.backlog.next_round().await;
            if calls.is_empty() {
                continue;
            }
            let Some(layout) = cluster.layout() else {
                self.wait_out(calls, cluster.links[0].silence()).await;
                continue;
            };
            // A second call with the same id sits the round out, and then finds the first's plan.
            let mut ids = HashSet::default();
            for query in calls.iter_mut().flat_map(Call::open_queries) {
                query.in_round = query.request_key().is_none_or(|key| ids.insert(key));
            }
            let book = Book::new(cluster.settings(), &self.depths, taking_part(&mut calls));
            let Some(mut round) = self.score(calls, book, layout).await else { continue };
            if self.merge(&mut round).await.is_none() {
                self.backlog.put_back(round.calls);
                continue;
            }
            self.record(&mut round, layout).await;
            round.calls.retain(|call| !call.is_abandoned());
            let settled = self.charge(round, layout);
            if self.backlog.has_full_round() {
                // Lets the charges leave, so that they are committed while the next book is made.
                yield_now().await;
            } else {
                // The shards could not score yet anyway, and by then more calls will have come.
                timeout(LINGER, settled).await.ok();
            }
        }
    }

    /// With no shard to give even a partial answer, calls wait a while for one to return.
    async fn wait_out(&mut self, mut calls: Vec<Call>, silence: Duration) {
        if silence >= OUTAGE {
            let excuse = self.cluster.links[0].excuse();
            calls.iter_mut().flat_map(Call::open_queries).for_each(|query| query.conclude(&excuse));
        }
        self.backlog.put_back(calls);
        if silence < OUTAGE {
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn gather(
        &mut self,
        name: &'static str,
        calls: &[Call],
        requests: Vec<Option<Request>>,
    ) -> Gathered {
        let patience = calls.iter().map(|call| call.schedule.patience).min();
        let (patience, step) = (patience.unwrap_or(LONGEST_PATIENCE), Step::begin(name, calls));
        gather(&self.cluster, requests, &step.traceparents, patience, &mut self.backlog).await
    }

    /// Gets every shard's offers, and the plans on record. Keeps the calls that can go on.
    async fn score(&mut self, mut calls: Vec<Call>, book: Book, layout: &Layout) -> Option<Round> {
        let mut requests = vec![book.request(); self.cluster.links.len()];
        for key in taking_part(&mut calls).filter_map(|query| query.request_key()) {
            requests[layout.owner(key.partition()).0].keys.extend([key.high, key.low]);
        }
        let requests = requests.into_iter().map(|score| Some(Request::Score(score))).collect();
        let Gathered { replies, silence } = self.gather("score", &calls, requests).await;

        let present = replies.iter().map(Option::is_some).collect();
        let mut round = Round { calls, book, present };
        if !round.present.contains(&true) {
            self.wait_out(round.calls, silence.unwrap_or_default()).await;
            return None;
        }
        let Some(mut plans) = self.take_scores(&mut round.book, replies) else {
            self.backlog.put_back(round.calls);
            return None;
        };
        if let Some(silence) = silence {
            let patient = round.calls.extract_if(.., |call| call.schedule.patience > silence);
            self.backlog.put_back(patient.collect());
        }
        for query in taking_part(&mut round.calls) {
            let Some(key) = query.request_key() else { continue };
            match layout.owner(key.partition()) {
                home if round.present[home.0] => query.follow(plans.remove(&key)),
                home => query.lose_home(&self.cluster.link(home).excuse()),
            }
        }
        Some(round)
    }

    /// Adds replies to the book. `None` if the round must start again, under newer settings.
    fn take_scores(
        &self,
        book: &mut Book,
        replies: Vec<Option<Reply>>,
    ) -> Option<HashMap<RequestKey, Plan>> {
        let mut plans = HashMap::default();
        for (shard, reply) in (0..).map(ShardId).zip(replies) {
            let Some(Reply::Scores(mut scores)) = reply else { continue };
            self.cluster.compare_settings(shard, scores.settings);
            if scores.settings?.version > book.settings.version {
                return None;
            }
            for Decision { key, plan, .. } in scores.decisions.take().unwrap_or_default().iter() {
                plans.insert(key, Plan::decode(plan).ok()?);
            }
            book.add(shard, scores)?;
        }
        Some(plans)
    }

    /// Fills the open slots, asking deeper until every winner is proven. `None` if a shard is lost.
    async fn merge(&mut self, round: &mut Round) -> Option<()> {
        let (awards, counts) = loop {
            // Waiting for scores may have used up a caller's time.
            let now = Instant::now();
            round.calls.iter_mut().for_each(|call| call.expire(now));
            if let Some(won) = round.book.auction(bidding(&mut round.calls).map(|query| &*query)) {
                break won;
            }
            let deeper: Score = round.book.request();
            let requests =
                round.present.iter().map(|it| it.then(|| Request::Score(deeper.clone())));
            let Gathered { replies, silence: None } =
                self.gather("score", &round.calls, requests.collect()).await
            else {
                return None;
            };
            self.take_scores(&mut round.book, replies)?;
        };
        round.book.teach(&mut self.depths);
        self.drawn |= ChargeKey::BLOCK - 1;
        let (mut awards, partial) = (awards.iter(), round.present.contains(&false));
        for (query, count) in bidding(&mut round.calls).zip(counts) {
            let keyed = query.request_key().is_some();
            query.award(
                awards.by_ref().take(count).map(|it| self.slot(&round.book, it, keyed)),
                partial,
            );
            query.replan();
        }
        Some(())
    }

    fn slot(&mut self, book: &Book, award: &Award, keyed: bool) -> Slot {
        let (contender, cover) = (award.offer.contender, award.cover);
        let due = if keyed {
            Due::Keyed(book.debt(award, self.draw()))
        } else {
            Due::Summed { contender, cover }
        };
        Slot { placement: book.placement(award), due }
    }

    fn draw(&mut self) -> u64 {
        self.drawn = self.drawn.wrapping_add(1);
        self.drawn
    }

    /// Has each new plan recorded by its id's shard, or learns of the plan that came first.
    async fn record(&mut self, round: &mut Round, layout: &Layout) {
        let home = |query: &Query| Some(layout.owner(query.request_key()?.partition()).0);
        let mut decisions = vec![Decisions::default(); round.present.len()];
        for query in taking_part(&mut round.calls) {
            let decision = query.propose(|| self.draw());
            if let Some((home, (key, plan))) = home(query).zip(decision) {
                decisions[home].push(key, &plan);
            }
        }
        if decisions.iter().all(|it| it.count == 0) {
            return;
        }
        let requests = decisions.into_iter().map(|decisions| {
            let any = decisions.count > 0;
            any.then(|| Request::Command(command::Kind::Decide(decisions).into()))
        });
        let replies = self.gather("record", &round.calls, requests.collect()).await.replies;
        let rulings = replies.into_iter().map(|reply| match reply {
            Some(Reply::Outcome(Outcome { kind: Some(outcome::Kind::Decided(it)) })) => it.rulings,
            _ => Vec::new(),
        });
        let mut rulings: Vec<_> = rulings.map(Vec::into_iter).collect();
        for query in taking_part(&mut round.calls).filter(|query| query.awaits_ruling()) {
            query.obey(home(query).and_then(|home| rulings[home].next()?.kind));
        }
    }

    fn charge(&self, mut round: Round, layout: &Layout) -> JoinHandle<Option<()>> {
        let step = Step::begin("charge", &round.calls);
        let mut tally = Tally::new(&round.book, layout);
        let tickets = round.calls.iter_mut().map(|call| {
            let slots = call.taking_part().flat_map(|query| &query.slots);
            slots.filter_map(|slot| tally.add(slot)).collect()
        });
        let tickets: Vec<_> = tickets.collect();
        let shards = self.cluster.links.iter().zip(round.present).zip(tally.finish());
        let sent = shards.map(|((link, present), charges)| {
            let any = present && charges.count > 0;
            let request = Request::Command(command::Kind::Charge(charges).into());
            any.then(|| link.send(request, &step.traceparents))
        });
        let calls = round.calls.into_iter().zip(tickets).collect();
        let settling = settle::settle(calls, sent.collect(), self.queue.clone());
        self.cluster.spawn(async move {
            settling.await;
            drop(step);
        })
    }
}
