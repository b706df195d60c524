//! Callers that allocate, retry, click and edit budgets, and write down all that they see.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use allot_api::v1::*;
use fastrand::Rng;
use futures::future::{join, join_all};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::business::read_books;
use super::check::is_converged;
use super::market::UNWANTED_LABEL;
use super::{
    Attempt, ClusterClient, Edit, EventReport, History, Ledgers, Market, Summary, Violation, check,
};

/// How long a cluster gets to serve again, once nothing is wrong with it.
const RECOVERY: Duration = Duration::from_secs(90);
/// A window is counted in whole seconds of the shard's log, so callers stay clear of its end.
const WINDOW_MARGIN: Duration = Duration::from_secs(2);

/// How hard to press.
#[derive(Clone, Copy, Debug)]
pub struct Intensity {
    pub callers: usize,
    /// A caller rests up to this long between calls.
    pub rest: Duration,
    pub request_id_window: Duration,
    /// The run fails with fewer acknowledged placements.
    pub least_placements: usize,
}

impl Intensity {
    /// For real processes, where a slow machine must not make a request id pass its window.
    pub const REAL: Self = Self {
        callers: 8,
        rest: Duration::from_millis(30),
        request_id_window: Duration::from_secs(900),
        least_placements: 300,
    };
}

pub(super) struct Run {
    pub client: Arc<dyn ClusterClient>,
    pub market: Market,
    pub intensity: Intensity,
    pub began: Instant,
    history: Mutex<History>,
    stopping: AtomicBool,
}

/// Load that is running.
pub struct Load {
    pub(super) run: Arc<Run>,
    tasks: Vec<JoinHandle<()>>,
}

impl Load {
    /// Creates the bidders and starts the callers. The cluster must be serving.
    pub async fn start(
        client: Arc<dyn ClusterClient>,
        name: &str,
        seed: u64,
        intensity: Intensity,
    ) -> Result<Self, Violation> {
        let mut random = Rng::with_seed(seed);
        let market = Market::new(name, &mut random);
        let settings = UpdateSettingsRequest {
            request_id_window_seconds: Some(intensity.request_id_window.as_secs() as u32),
            hold_seconds: Some(3),
            // It outlasts all the days that a simulated run jumps over.
            conversion_window_seconds: Some(90 * 24 * 3600),
            click_rates: if seed.is_multiple_of(2) {
                ClickRates::Learned
            } else {
                ClickRates::Given
            }
            .into(),
            ..Default::default()
        };
        let (began, history, stopping) = (Instant::now(), Mutex::default(), AtomicBool::new(false));
        let run = Arc::new(Run { client, market, intensity, began, history, stopping });
        let set_up = async || {
            run.client.configure(0, settings).await?;
            run.open_wallets(run.market.wallets(), "first").await?;
            run.create(0, run.market.bidders()).await
        };
        persist("setting up", set_up).await?;

        let callers =
            (0..intensity.callers).map(|it| tokio::spawn(Arc::clone(&run).call(it, random.fork())));
        let mut tasks: Vec<_> = callers.collect();
        tasks.push(tokio::spawn(Arc::clone(&run).operate(random.fork())));
        tasks.push(tokio::spawn(Arc::clone(&run).move_money(random.fork())));
        tasks.push(tokio::spawn(Arc::clone(&run).change_wallets(random.fork())));
        tasks.push(tokio::spawn(Arc::clone(&run).create_bidders(random.fork())));
        tasks.push(tokio::spawn(Arc::clone(&run).watch(random.fork())));
        Ok(Self { run, tasks })
    }

    /// Waits until this many more queries have been answered, in whole or in part.
    pub async fn flow(&self, answers: usize) -> Result<(), Violation> {
        let from = self.run.history().attempts.len();
        let answered =
            || self.run.history().attempts[from..].iter().filter(|it| it.result.is_ok()).count();
        persist("waiting for answers", async || (answered() >= answers).then_some(())).await
    }

    /// Call once the faults are over. Stops the load, settles what is in doubt, and checks.
    pub async fn audit(self) -> Result<Summary, Violation> {
        let (history, ledgers, market, intensity) = self.finish().await?;
        check(&market, &history, &ledgers, intensity.least_placements)
    }

    pub async fn finish(self) -> Result<(History, Ledgers, Market, Intensity), Violation> {
        let run = self.run;
        run.stopping.store(true, Ordering::Relaxed);
        for task in self.tasks {
            task.await.expect("a caller does not panic");
        }
        run.history().ended = run.began.elapsed();
        run.expect_whole_answers().await?;
        run.settle_doubts().await?;
        let ledgers = run.read_ledgers().await?;
        let history = std::mem::take(&mut *run.history());
        Ok((history, ledgers, run.market.clone(), run.intensity))
    }
}

pub(super) async fn persist<T>(
    doing: &'static str,
    mut try_once: impl AsyncFnMut() -> Option<T>,
) -> Result<T, Violation> {
    let tries = async {
        // Each try is an entry in the log. Fewer and fewer of them let a replica with a small log
        // stay at one checkpoint until the others have written it too.
        let mut pause = Duration::from_millis(50);
        loop {
            match try_once().await {
                Some(value) => return value,
                None => sleep(pause).await,
            }
            pause = (2 * pause).min(Duration::from_millis(800));
        }
    };
    timeout(RECOVERY, tries).await.map_err(|_| Violation::NoService { doing })
}

/// The event that may bill a placement.
pub(super) fn billed_kind(shown: &Placement) -> EventKind {
    if shown.billing() == Billing::Impression { EventKind::Impression } else { EventKind::Click }
}

impl Run {
    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().expect("no caller has panicked")
    }

    /// Rests, and says whether to go on.
    pub async fn rest(&self, random: &mut Rng, most: Duration) -> bool {
        sleep(most.mul_f64(random.f64())).await;
        !self.stopping.load(Ordering::Relaxed)
    }

    pub fn router(&self, random: &mut Rng) -> usize {
        random.usize(..self.client.routers())
    }

    async fn call(self: Arc<Self>, caller: usize, mut random: Rng) {
        let (mut calls, mut shown) = (0, Vec::<Placement>::new());
        while self.rest(&mut random, self.intensity.rest).await {
            let deadline = Duration::from_millis([60, 300, 1000, 2500][random.usize(..4)]);
            if shown.len() > 4 && random.u8(..3) == 0 {
                // Events come late, out of order, and more than once.
                let events: Vec<_> =
                    (0..4).map(|_| shown[random.usize(..shown.len())].clone()).collect();
                shown.drain(..shown.len().saturating_sub(40));
                let routers = [self.router(&mut random), self.router(&mut random)];
                if random.u8(..4) == 0 {
                    self.report_orders(routers[0], &events, deadline).await;
                }
                join_all(
                    routers[random.usize(..2)..]
                        .iter()
                        .map(|it| self.send_events(*it, &events, deadline)),
                )
                .await;
                continue;
            }
            let requests: Vec<_> = (0..[1, 1, 2, 8][random.usize(..4)])
                .map(|_| {
                    calls += 1;
                    self.request(&mut random, &format!("{caller} {calls}"))
                })
                .collect();
            shown.extend(self.allocate_and_retry(&mut random, requests, deadline).await);
        }
    }

    /// Half the keywords always get ids, so that their accounts can be settled to the micro.
    fn request(&self, random: &mut Rng, name: &str) -> AllocateRequest {
        let keyword = random.usize(..self.market.keywords.len());
        let query = self.market.keywords[keyword].clone();
        let has_id = keyword.is_multiple_of(2) || (keyword % 4 == 1 && random.bool());
        let request_id = if has_id { format!("{query} {name}") } else { String::new() };
        let slots = if keyword.is_multiple_of(3) { random.u32(1..=3) } else { 1 };
        let draw = xxhash_rust::xxh3::xxh3_64(name.as_bytes());
        let user_id = if draw % 2 == 1 { format!("user {}", draw / 2 % 2) } else { String::new() };
        let labels = Vec::from_iter((draw % 5 == 1).then(|| UNWANTED_LABEL.into()));
        let candidate =
            Candidate { ad_id: format!("{query} 1"), click_rate_ppm: 0, quality_ppm: 900_000 };
        let candidates = Vec::from_iter((draw % 7 == 1).then_some(candidate));
        AllocateRequest {
            query,
            slots,
            request_id,
            user_id,
            labels,
            candidates,
            ..Default::default()
        }
    }

    async fn allocate_and_retry(
        &self,
        random: &mut Rng,
        requests: Vec<AllocateRequest>,
        deadline: Duration,
    ) -> Vec<Placement> {
        let began = self.began.elapsed();
        let has_id = |request: &&AllocateRequest| !request.request_id.is_empty();
        let mut repeats: Vec<_> = requests.iter().filter(has_id).cloned().collect();
        let at_once = if random.u8(..3) == 0 && self.is_in_window(began, deadline) {
            repeats.clone()
        } else {
            Vec::new()
        };
        let (first, second) = (self.router(random), self.router(random));
        let (mut answers, _) = join(
            self.allocate(first, requests, deadline),
            self.allocate(second, at_once, deadline),
        )
        .await;
        let shown = answers.iter().flatten().flat_map(|answer| answer.placements.clone()).collect();
        for _ in 0..2 {
            let is_wanted = answers.iter().any(Result::is_err) || random.u8(..8) == 0;
            if !is_wanted || !self.is_in_window(began, deadline) {
                break;
            }
            random.shuffle(&mut repeats);
            answers = self.allocate(self.router(random), repeats.clone(), deadline).await;
        }
        shown
    }

    fn is_in_window(&self, first_try: Duration, deadline: Duration) -> bool {
        self.began.elapsed() + deadline + WINDOW_MARGIN
            < first_try + self.intensity.request_id_window
    }

    async fn allocate(
        &self,
        router: usize,
        requests: Vec<AllocateRequest>,
        deadline: Duration,
    ) -> Vec<Result<AllocateResponse, FailureReason>> {
        if requests.is_empty() {
            return Vec::new();
        }
        let start = self.began.elapsed();
        let results: Vec<_> = match self.client.allocate(router, requests.clone(), deadline).await {
            Some(Ok(results)) => {
                results.into_iter().map(|it| it.into_result().map_err(|it| it.reason())).collect()
            }
            Some(Err(failure)) => vec![Err(failure.reason()); requests.len()],
            None => vec![Err(FailureReason::OutcomeUnknown); requests.len()],
        };
        assert_eq!(results.len(), requests.len(), "each request has a result");
        let span = start..self.began.elapsed();
        let attempts = requests.into_iter().zip(results.clone());
        self.history().attempts.extend(attempts.map(|(request, result)| Attempt {
            request,
            span: span.clone(),
            result,
        }));
        results
    }

    /// Says whether all were answered.
    pub(super) async fn send_events(
        &self,
        router: usize,
        shown: &[Placement],
        deadline: Duration,
    ) -> bool {
        let start = self.began.elapsed();

        let events = shown.iter().map(|it| crate::event(billed_kind(it), &it.token));
        let results =
            self.client.report_events(router, events.collect(), deadline).await.unwrap_or_default();
        let result =
            |at: usize| results.get(at).copied().filter(|it| it.outcome() != EventOutcome::Retry);
        let reports = shown.iter().enumerate().map(|(at, it)| EventReport {
            shown: it.clone(),
            kind: billed_kind(it),
            span: start..self.began.elapsed(),
            result: result(at),
        });
        self.history().events.extend(reports);
        (0..shown.len()).all(|at| result(at).is_some())
    }

    /// Mostly tops budgets up by a few ads, so that callers keep racing for the last one.
    async fn operate(self: Arc<Self>, mut random: Rng) {
        let mut sellers: Vec<_> =
            self.market.sellers.iter().filter(|it| it.is_scarce).cloned().collect();
        while self.rest(&mut random, self.intensity.rest).await {
            let router = self.router(&mut random);
            if random.u8(..30) == 0 {
                let pricing = [
                    Pricing::First,
                    Pricing::First,
                    Pricing::Gsp,
                    Pricing::NextBid,
                    Pricing::NextAliveBid,
                ];
                let pricing = pricing[random.usize(..pricing.len())].into();
                let change = UpdateSettingsRequest {
                    pricing,
                    reserve_micros: Some(100),
                    ..Default::default()
                };
                timeout(Duration::from_secs(1), self.client.configure(router, change)).await.ok();
                continue;
            }
            let seller = random.choice(&mut sellers).expect("some budgets are scarce");
            seller.budget = (seller.budget + seller.bid * random.i64(-2..=4)).max(0);
            let start = self.began.elapsed();
            let put = self.client.put(router, vec![seller.with_budget(seller.budget)]);
            let acknowledged =
                timeout(Duration::from_secs(1), put).await.is_ok_and(|it| it.is_some());
            let (bidder, span) = (seller.id.clone(), start..self.began.elapsed());
            self.history().edits.push(Edit { bidder, budget: seller.budget, span, acknowledged });
        }
    }

    async fn watch(self: Arc<Self>, mut random: Rng) {
        while self.rest(&mut random, Duration::from_secs(2)).await {
            let shards = self.client.status(self.router(&mut random)).await;
            self.history().statuses.extend(shards.unwrap_or_default());
        }
    }

    async fn expect_whole_answers(&self) -> Result<(), Violation> {
        // Nobody bids on this, so asking puts no account in doubt.
        let nothing = || vec![crate::query("nobody bids on this")];
        for router in 0..self.client.routers() {
            let is_whole = async || {
                let answer =
                    self.client.allocate(router, nothing(), Duration::from_secs(5)).await?;
                answer.ok()?.pop()?.into_result().ok().filter(|answer| !answer.partial)
            };
            persist("asking for a whole answer", is_whole).await?;
        }
        Ok(())
    }

    /// Repeats every request id and event that has no answer yet, as a careful ad server would.
    async fn settle_doubts(&self) -> Result<(), Violation> {
        let deadline = Duration::from_secs(3);
        let (mut requests, mut events) = (BTreeMap::new(), BTreeMap::new());
        for attempt in self.history().attempts.iter().filter(|it| !it.request.request_id.is_empty())
        {
            let entry = requests.entry(attempt.request.request_id.clone());
            let (_, first_try, answered) =
                entry.or_insert((attempt.request.clone(), attempt.span.start, false));
            (*first_try, *answered) =
                ((*first_try).min(attempt.span.start), *answered || attempt.result.is_ok());
        }
        let open = requests
            .into_values()
            .filter(|(_, first, answered)| !answered && self.is_in_window(*first, deadline));
        let open: Vec<_> = open.map(|(request, ..)| request).collect();
        join_all(open.chunks(500).map(|requests| self.allocate(0, requests.into(), deadline)))
            .await;

        {
            // The events of a bidder that was lost come again too, now that another has its id.
            let history = self.history();
            let is_repeated = |report: &&EventReport| {
                report.result.is_none()
                    || history.may_be_lost(&report.shown.bidder_id, report.span.start)
            };
            for report in history.events.iter().filter(is_repeated) {
                events.insert(report.shown.token.clone(), report.shown.clone());
            }
        }
        for shown in events.into_values().collect::<Vec<_>>().chunks(500) {
            persist("repeating events", async || {
                self.send_events(0, shown, deadline).await.then_some(())
            })
            .await?;
        }
        Ok(())
    }

    async fn read_ledgers(&self) -> Result<Ledgers, Violation> {
        let caught_up = async || {
            let before = self.client.true_time();
            let shards = self.client.status(0).await?;
            self.history().statuses.extend(shards.clone());
            shards.iter().all(is_converged).then(|| (shards, before..self.client.true_time()))
        };
        let (shards, true_time) =
            persist("waiting for every replica to catch up", caught_up).await?;
        let (rows, books) =
            persist("reading the reports", async || read_books(&*self.client, &self.market).await)
                .await?;
        Ok(Ledgers { rows, books, shards, true_time })
    }
}
