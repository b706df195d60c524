//! The tries of one call: which router is next, and how long each may take.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tonic::{Request, Response, Status};

use super::Client;
use super::batches::Batches;
use super::call::{Router, call_within};
use crate::v1::{AllocateRequest, AllocateResponse, Failure};

const LONGEST_PAUSE: Duration = Duration::from_millis(200);

pub struct Attempts<'a> {
    client: &'a Client,
    deadline: Instant,
    router: usize,
    failed: u32,
}

impl<'a> Attempts<'a> {
    pub fn new(client: &'a Client) -> Self {
        let router = client.current.load(Ordering::Relaxed);
        Self { client, deadline: Instant::now() + client.deadline, router, failed: 0 }
    }

    pub fn has_time(&self) -> bool {
        Instant::now() < self.deadline
    }

    /// The next try's router and deadline. A router that hangs must leave time to try another.
    fn next(&self) -> (&Arc<Batches>, Instant) {
        let share = self.client.deadline / self.client.routers.len().min(2) as u32;
        (&self.client.routers[self.router], self.deadline.min(Instant::now() + share))
    }

    pub async fn allocate(&self, request: AllocateRequest) -> Result<AllocateResponse, Failure> {
        let (batches, deadline) = self.next();
        batches.allocate(request, deadline).await
    }

    pub async fn make<Q, R, F: Future<Output = Result<Response<R>, Status>>>(
        &self,
        message: Q,
        call: impl FnOnce(Router, Request<Q>) -> F,
    ) -> Result<R, Failure> {
        let (batches, deadline) = self.next();
        call_within(&batches.router, message, deadline, call).await
    }

    /// Moves on to the next router, after a wait once all have failed. False if time is up.
    pub async fn pause(&mut self) -> bool {
        let routers = self.client.routers.len();
        self.router = (self.router + 1) % routers;
        self.client.current.store(self.router, Ordering::Relaxed);
        self.failed += 1;
        let laps = self.failed / routers as u32;
        if laps > 0 {
            let pause = (Duration::from_millis(5) * laps * laps).min(LONGEST_PAUSE);
            sleep_until((Instant::now() + pause).min(self.deadline)).await;
        }
        self.has_time()
    }
}
