//! The ways to send: unary or streamed, and as fast as answers come or on a schedule.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use allot_api::Client;
use allot_api::v1::allocation_service_client::AllocationServiceClient;
use allot_api::v1::{
    AllocateRequest, AllocateResponse, AllocateStreamRequest, Billing, Event, EventKind, Failure,
    ReportEventsRequest,
};
use anyhow::Result;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;

use super::Args;
use super::tally::Tally;
use crate::connect::Connection;

/// Unary calls under way at a fixed rate. One connection carries no more at once.
const MOST_CALLS: usize = 4096;
/// How many queries a stream runs ahead of its answers: enough to keep a round waiting.
const STREAM_AHEAD: usize = 24_576;
const CLICKS_PER_CALL: usize = 256;

pub struct Load {
    client: AllocationServiceClient<Channel>,
    /// Makes the unary calls, if they go through it.
    rust_client: Option<Client>,
    queries: Vec<AllocateRequest>,
    deadline: Option<Duration>,
    id_prefix: Option<u64>,
    sent: Cell<usize>,
    most: usize,
    clicks: Option<RefCell<Vec<Event>>>,
    tally: RefCell<Tally>,
    began: Instant,
    end: Instant,
}

impl Load {
    pub fn new(
        connection: Connection,
        queries: Vec<AllocateRequest>,
        time: Duration,
        args: &Args,
    ) -> Self {
        let began = Instant::now();
        let deadline = args.deadline_ms.map(|millis| Duration::from_millis(millis.get().into()));
        let rust_client = args.client.then(|| connection.client());
        Self {
            client: connection.allocation(),
            rust_client: rust_client.map(|it| deadline.into_iter().fold(it, Client::with_deadline)),
            most: if args.once { queries.len() } else { usize::MAX },
            queries,
            deadline,
            id_prefix: args.request_ids.then(|| fastrand::u64(..)),
            sent: Cell::new(0),
            clicks: args.clicks.then(RefCell::default),
            tally: RefCell::new(Tally::new()),
            began,
            end: began + time,
        }
    }

    fn left(&self) -> usize {
        if Instant::now() < self.end { self.most.saturating_sub(self.sent.get()) } else { 0 }
    }

    fn next_request(&self) -> AllocateRequest {
        let number = self.sent.replace(self.sent.get() + 1);
        let request_id =
            self.id_prefix.map(|prefix| format!("{prefix:x}-{number}")).unwrap_or_default();
        AllocateRequest { request_id, ..self.queries[number % self.queries.len()].clone() }
    }

    fn note(&self, result: Result<AllocateResponse, Failure>, latency: Duration) {
        self.tally.borrow_mut().add(&result, latency);
        let Some((clicks, answer)) = self.clicks.as_ref().zip(result.ok()) else { return };
        let clicked = answer.placements.into_iter().filter(|it| {
            it.billing() == Billing::Click
                && fastrand::i64(0..it.price_micros.max(1)) < it.expected_micros
        });
        clicks.borrow_mut().extend(clicked.map(|it| Event {
            token: it.token,
            kind: EventKind::Click.into(),
            ..Default::default()
        }));
    }

    async fn send_clicks(&self, at_least: usize) {
        let Some(clicks) = self.clicks.as_ref().filter(|it| it.borrow().len() >= at_least) else {
            return;
        };
        let request = ReportEventsRequest { events: clicks.take() };
        let answer = self.client.clone().report_events(request).await;
        self.tally.borrow_mut().clicks += answer.map_or(0, |it| it.get_ref().results.len() as u64);
    }

    async fn call(&self, due: Instant) {
        let answer = match &self.rust_client {
            Some(client) => client.allocate(self.next_request()).await,
            None => {
                let mut request = tonic::Request::new(self.next_request());
                self.deadline.inspect(|deadline| request.set_timeout(*deadline));
                let answer = self.client.clone().allocate(request).await;
                answer.map(tonic::Response::into_inner).map_err(Failure::from)
            }
        };
        self.note(answer, due.elapsed());
        self.send_clicks(CLICKS_PER_CALL).await;
    }

    pub async fn call_in_turn(&self, callers: usize) {
        let caller = async || {
            while self.left() > 0 {
                self.call(Instant::now()).await;
            }
        };
        (0..callers).map(|_| caller()).collect::<FuturesUnordered<_>>().count().await;
    }

    /// The times at which `rate` queries a second are due, `step` at a time.
    fn schedule(&self, rate: f64, step: usize) -> impl Iterator<Item = Instant> {
        let times = (0..)
            .step_by(step)
            .map(move |sent: u64| self.began + Duration::from_secs_f64(sent as f64 / rate));
        times.take_while(|due| *due < self.end)
    }

    pub async fn call_at(&self, rate: f64) {
        let mut calls = FuturesUnordered::new();
        for due in self.schedule(rate, 1).take(self.most) {
            while Instant::now() < due {
                tokio::select! {
                    biased;
                    () = tokio::time::sleep_until(due.into()) => {}
                    Some(()) = calls.next() => {}
                }
            }
            if calls.len() < MOST_CALLS {
                calls.push(self.call(due));
            } else {
                *self.tally.borrow_mut().failed.entry("not-sent".into()).or_default() += 1;
            }
        }
        calls.count().await;
    }

    pub async fn stream(&self, batch: usize, rate: Option<f64>) -> Result<()> {
        let (messages, outgoing) = mpsc::channel(1);
        let (room, dues) = (
            tokio::sync::Semaphore::new(STREAM_AHEAD.div_ceil(batch)),
            RefCell::new(VecDeque::new()),
        );
        let send = async {
            let (messages, mut schedule) = (messages, rate.map(|rate| self.schedule(rate, batch)));
            while let Ok(place) = room.acquire().await {
                let due = schedule.as_mut().map_or(Some(Instant::now()), Iterator::next);
                let Some(due) = due.filter(|_| self.left() > 0) else { break };
                if due > Instant::now() {
                    tokio::time::sleep_until(due.into()).await;
                }
                dues.borrow_mut().push_back((due, place));
                let requests = (0..batch.min(self.left())).map(|_| self.next_request()).collect();
                messages.send(AllocateStreamRequest { requests }).await.ok();
            }
            Ok(())
        };
        let receive = async {
            let mut answers = self
                .client
                .clone()
                .allocate_stream(ReceiverStream::new(outgoing))
                .await?
                .into_inner();
            while let Some(answer) = answers.message().await? {
                let latency =
                    dues.borrow_mut().pop_front().map_or(Duration::ZERO, |(due, _)| due.elapsed());
                answer
                    .results
                    .into_iter()
                    .for_each(|result| self.note(result.into_result(), latency));
                self.send_clicks(CLICKS_PER_CALL).await;
            }
            Ok(())
        };
        tokio::try_join!(send, receive).map(drop)
    }

    pub async fn finish(self) -> Tally {
        self.tally.borrow_mut().time = self.began.elapsed();
        self.send_clicks(1).await;
        self.tally.into_inner()
    }
}
