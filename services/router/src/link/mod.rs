//! A router's way to one shard: a session with its leader, which `follow` keeps up.

mod confirmation;
mod follow;
mod identity;
mod members;
mod session;
mod silence;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use allot_protocol::ShardId;
use allot_protocol::pb::Layout;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

pub use self::confirmation::{Applied, Confirmation};
pub use self::identity::Identity;
use self::members::Members;
use self::session::Session;
pub use self::session::{Pending, RequestError, Response};
use self::silence::Silence;
use crate::Network;
use crate::deadlines::{LONGEST_SILENCE, SHORTEST_SILENCE};
use crate::lock::lock;

pub const RETRY_PAUSE: Duration = Duration::from_millis(5);

pub struct Link {
    pub shard: ShardId,
    seeds: Vec<String>,
    shared: Arc<Shared>,
    state: Mutex<State>,
    connected: Notify,
    /// Held while a large change is on its way, so that queries wait behind at most one.
    pub large_change: tokio::sync::Mutex<()>,
}

struct State {
    session: Option<Arc<Session>>,
    /// While there is no session: when the shard fell silent.
    lost_at: Instant,
    members: Members,
    /// When a request last had to be sent again.
    repeated_at: Option<Instant>,
    /// By address: why a replica's last probe failed.
    causes: BTreeMap<String, String>,
}

/// What the links of one router know together.
pub struct Shared {
    pub shards: usize,
    pub network: Arc<dyn Network>,
    /// Known once any shard has been heard from.
    pub layout: OnceLock<Layout>,
    pub identity: Mutex<Identity>,
}

impl Link {
    pub fn new((shard, seeds): (ShardId, &[String]), shared: Arc<Shared>) -> Self {
        let (session, members, repeated_at, causes) = Default::default();
        Self {
            shard,
            seeds: seeds.into(),
            shared,
            state: Mutex::new(State {
                session,
                lost_at: Instant::now(),
                members,
                repeated_at,
                causes,
            }),
            connected: Notify::new(),
            large_change: Default::default(),
        }
    }

    /// How many replicas the cluster file lists.
    pub fn listed(&self) -> usize {
        self.seeds.len()
    }

    /// How long the shard has had no leader, or has left requests unanswered.
    pub fn silence(&self) -> Duration {
        let state = lock(&self.state);
        state
            .session
            .as_ref()
            .map_or_else(|| state.lost_at.elapsed(), |it| it.elapsed(Silence::since))
    }

    /// Whether its leader is late with a commit.
    pub fn is_stalled(&self) -> bool {
        let late = |it: &Arc<Session>| it.elapsed(Silence::stalled_since) >= SHORTEST_SILENCE;
        lock(&self.state).session.as_ref().is_some_and(late)
    }

    /// Whether it has just turned requests away, as a half-restored shard does.
    pub fn is_declining(&self) -> bool {
        lock(&self.state).repeated_at.is_some_and(|it| it.elapsed() < LONGEST_SILENCE)
    }

    pub fn is_up(&self) -> bool {
        let connected = lock(&self.state).session.is_some();
        connected && self.silence() < LONGEST_SILENCE
    }

    /// Says that the shard does not answer, and why if that is known.
    pub fn unavailable_reason(&self) -> String {
        let (state, mut causes) = (lock(&self.state), BTreeMap::new());
        let members = &state.members.addresses;
        // Where a member answers, addresses that the shard has given up are not the cause.
        let is_known = members.iter().any(|it| !state.causes.contains_key(it));
        for (address, cause) in state.causes.iter().filter(|it| !is_known || members.contains(it.0))
        {
            causes.entry(cause.clone()).or_insert(self.shared.network.shown(address));
        }
        let causes = causes.iter().map(|(cause, address)| format!(" ({address}: {cause})"));
        format!("{} has no leader that answers{}", self.shard, causes.collect::<String>())
    }

    /// Sends now or not at all.
    pub fn send(&self, request: Request, traceparents: &[String]) -> Pending {
        self.send_confirming(request, traceparents, None)
    }

    /// The same, with what is to be told where in the log the request's command was applied.
    pub fn send_confirming(
        &self,
        request: Request,
        traceparents: &[String],
        confirmation: Option<Confirmation>,
    ) -> Pending {
        let session = lock(&self.state).session.clone();
        session
            .map_or(Pending::NOT_SENT, |session| session.send(request, traceparents, confirmation))
    }

    /// Sends until a leader takes the request. It takes effect at most once.
    pub async fn send_at_most_once(
        &self,
        request: &Request,
        traceparents: &[String],
    ) -> Result<Reply, RequestError> {
        loop {
            match self.session().await.send(request.clone(), traceparents, None).reply().await {
                Err(RequestError::NotDone) => sleep(RETRY_PAUSE).await,
                result => return result,
            }
        }
    }

    /// Sends until there is a reply. Only for requests that are safe to repeat.
    pub async fn send_with_retry(&self, request: &Request, traceparents: &[String]) -> Response {
        loop {
            let session = self.session().await;
            let reply = session.send(request.clone(), traceparents, None).response();
            if let Some(Ok(reply)) = session.retired.run_until_cancelled(reply).await {
                return reply;
            }
            lock(&self.state).repeated_at = Some(Instant::now());
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn session(&self) -> Arc<Session> {
        loop {
            let connected = self.connected.notified();
            if let Some(session) = lock(&self.state).session.clone() {
                return session;
            }
            connected.await;
        }
    }
}
