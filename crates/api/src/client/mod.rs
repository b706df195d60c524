//! Calls routers in turn, within a deadline, and repeats a call only when that is safe.

mod attempts;
mod batches;
mod call;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use tonic::transport::{Channel, Endpoint};

use self::attempts::Attempts;
use self::batches::Batches;
use self::call::Router;
use crate::Credentials;
use crate::v1::{
    AllocateRequest, AllocateResponse, Event, EventOutcome, EventResult, ExplainRequest,
    ExplainResponse, Failure, FailureReason, ReportEventsRequest,
};

const DEFAULT_DEADLINE: Duration = Duration::from_secs(5);
/// Below the default window of a request id, after which a retry would be charged again.
const LONGEST_DEADLINE: Duration = Duration::from_secs(20);
/// With two shards and one down, all of these miss the live one about once in 10^19 calls.
const FRESH_IDS: usize = 64;

/// A client for ad servers. Clones share their connections, and their batches.
#[derive(Clone, Debug)]
pub struct Client {
    routers: Arc<[Arc<Batches>]>,
    /// Calls stay with one router until it fails, so that they share its batches.
    current: Arc<AtomicUsize>,
    deadline: Duration,
}

/// A client could not be made from the routers given.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadAddress(String);

impl Client {
    /// Takes routers as `HOST:PORT`, and connects on first use. Needs a Tokio runtime.
    pub fn new(routers: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, BadAddress> {
        Self::dial(routers, None)
    }

    /// The same, for a cluster that is secured.
    pub fn with_credentials(
        routers: impl IntoIterator<Item = impl AsRef<str>>,
        credentials: &Credentials,
    ) -> Result<Self, BadAddress> {
        Self::dial(routers, Some(credentials))
    }

    fn dial(
        routers: impl IntoIterator<Item = impl AsRef<str>>,
        credentials: Option<&Credentials>,
    ) -> Result<Self, BadAddress> {
        let channels = routers.into_iter().map(|address| {
            let address = address.as_ref();
            let endpoint = endpoint(address, credentials);
            let endpoint = endpoint.ok_or(BadAddress(format!("{address:?} is not HOST:PORT")))?;
            Ok(endpoint
                .connect_timeout(Duration::from_secs(1))
                .http2_keep_alive_interval(Duration::from_secs(2))
                .keep_alive_timeout(Duration::from_secs(5))
                .connect_lazy())
        });
        Self::from_channels(channels.collect::<Result<Vec<_>, _>>()?)
    }

    /// Takes one channel for each router, set up as the caller likes.
    pub fn from_channels(channels: impl IntoIterator<Item = Channel>) -> Result<Self, BadAddress> {
        let routers: Arc<[_]> = channels.into_iter().map(Router::new).map(Batches::new).collect();
        if routers.is_empty() {
            return Err(BadAddress("name at least one router".into()));
        }
        // A random start spreads ad servers over the routers.
        let first = getrandom::u32().unwrap_or_default() as usize % routers.len();
        Ok(Self { routers, current: Arc::new(first.into()), deadline: DEFAULT_DEADLINE })
    }

    /// Sets how long a call may take, with its retries: 5 seconds by default and 20 at most.
    /// Keep it below the cluster's window for request ids.
    #[must_use]
    pub fn with_deadline(self, deadline: Duration) -> Self {
        Self { deadline: deadline.min(LONGEST_DEADLINE), ..self }
    }

    /// Picks the ads for a query. However often it retries, the query is charged at most once.
    ///
    /// Concurrent calls travel in batches. Each keeps its own deadline, and fails or is retried alone.
    ///
    /// A request without an id gets a random one, which is exchanged for another if its shard is
    /// down and no attempt is in doubt. An id of the caller's own is never exchanged.
    ///
    /// Any failure but [`FailureReason::OutcomeUnknown`] means that this call charged nothing.
    pub async fn allocate(
        &self,
        mut request: AllocateRequest,
    ) -> Result<AllocateResponse, Failure> {
        let mut fresh_ids = if request.request_id.is_empty() { FRESH_IDS } else { 0 };
        if fresh_ids > 0 {
            request.request_id = random_id()?;
        }
        let mut attempts = Attempts::new(self);
        let mut doubt = None;
        loop {
            let failure = match attempts.allocate(request.clone()).await {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
            match failure.reason() {
                FailureReason::InvalidRequest | FailureReason::RequestIdReused => {
                    return Err(failure);
                }
                FailureReason::Internal => return Err(doubt.unwrap_or(failure)),
                FailureReason::OutcomeUnknown => doubt = Some(failure.clone()),
                FailureReason::RequestIdUnavailable if fresh_ids > 0 && doubt.is_none() => {
                    fresh_ids -= 1;
                    request.request_id = random_id()?;
                    if attempts.has_time() {
                        continue;
                    }
                }
                _ => {}
            }
            if !attempts.pause().await {
                return Err(doubt.unwrap_or(failure));
            }
        }
    }

    /// Bills events, and gives one result for each.
    ///
    /// Those still unanswered at the deadline have [`EventOutcome::Retry`]. One whose first answer
    /// was lost is billed once, but comes back as [`EventOutcome::Duplicate`].
    pub async fn report_events(&self, events: Vec<Event>) -> Result<Vec<EventResult>, Failure> {
        let retry = EventResult { outcome: EventOutcome::Retry.into(), billed_micros: 0 };
        let mut results = vec![retry; events.len()];
        let mut attempts = Attempts::new(self);
        loop {
            let open: Vec<_> = (0..events.len()).filter(|&at| results[at] == retry).collect();
            let events = open.iter().map(|&at| events[at].clone()).collect();
            let call = async |mut to: Router, r| to.report_events(r).await;
            match attempts.make(ReportEventsRequest { events }, call).await {
                Ok(answer) => open.iter().zip(answer.results).for_each(|(&at, r)| results[at] = r),
                Err(failure) if failure.reason() == FailureReason::InvalidRequest => {
                    return Err(failure);
                }
                Err(_) => {}
            }
            if !results.contains(&retry) || !attempts.pause().await {
                return Ok(results);
            }
        }
    }

    /// Shows how a query would be decided now. Charges nothing.
    pub async fn explain(&self, request: ExplainRequest) -> Result<ExplainResponse, Failure> {
        let mut attempts = Attempts::new(self);
        loop {
            let call = async |mut router: Router, r| router.explain(r).await;
            match attempts.make(request.clone(), call).await {
                Err(failure)
                    if failure.reason() != FailureReason::InvalidRequest
                        && attempts.pause().await => {}
                result => return result,
            }
        }
    }
}

/// Where `HOST:PORT` is, over TLS if there are credentials. `None` if the address is malformed.
pub fn endpoint(address: &str, credentials: Option<&Credentials>) -> Option<Endpoint> {
    let scheme = if credentials.is_some() { "https" } else { "http" };
    let endpoint = Endpoint::from_shared(format!("{scheme}://{address}")).ok()?;
    endpoint.uri().port()?;
    match credentials {
        Some(credentials) => endpoint.tls_config(credentials.client_tls()).ok(),
        None => Some(endpoint),
    }
}

fn random_id() -> Result<String, Failure> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| {
        Failure::new(FailureReason::Unavailable, format!("cannot draw a request id: {error}"))
    })?;
    Ok(format!("{:032x}", u128::from_le_bytes(bytes)))
}
