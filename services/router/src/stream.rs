//! Answers a stream's messages one for one and in order.

use std::sync::Arc;

use allot_api::v1::{AllocateRequest, AllocateResult, Failure};
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;

use crate::admission::{ROOM, Units};
use crate::call::Call;
use crate::round::Load;
use crate::{Caller, Router, pipeline};

/// As many as fit in the credit, of which each takes a few units.
const MESSAGES: usize = 4096;

/// One caller's messages, which are decided in the order in which they are submitted.
pub struct Stream {
    router: Router,
    pipeline: mpsc::Sender<pipeline::Message>,
    /// The units that the stream may run ahead of its reader. Past that it takes no more, so a
    /// caller that does not read slows only itself.
    credit: Arc<Semaphore>,
}

impl Router {
    pub fn stream(&self) -> Stream {
        let (pipeline, messages) = mpsc::channel(MESSAGES);
        let messages = ReceiverStream::new(messages);
        self.cluster.spawn(pipeline::run(Arc::clone(&self.rounds), messages, Load::Heavy));
        Stream { router: self.clone(), pipeline, credit: Arc::new(Semaphore::new(ROOM)) }
    }
}

impl Stream {
    /// Waits for room, and gives the results to come. `caller` is asked once the wait is over.
    pub async fn submit(
        &self,
        requests: Vec<AllocateRequest>,
        caller: impl FnOnce() -> Caller,
    ) -> BoxFuture<'static, Vec<AllocateResult>> {
        let (count, units) = (requests.len(), Units::of_queries(&requests));
        // Failures take room too, until they are read.
        let held = units.as_ref().map_or(count.min(ROOM) as u32, |units| units.0);
        let held = Arc::clone(&self.credit).acquire_many_owned(held).await;
        let results = match units {
            Ok(units) => {
                let admission = self.router.admission.admit_in_turn(units).await;
                let metrics = Arc::clone(&self.router.rounds.metrics);
                let (call, results) = Call::new(count, caller(), admission, metrics);
                self.pipeline.send((call, requests)).await.ok();
                results.left_future()
            }
            Err(failure) => {
                std::future::ready(vec![Err::<_, Failure>(failure).into(); count]).right_future()
            }
        };
        results.inspect(move |_| drop(held)).boxed()
    }
}
