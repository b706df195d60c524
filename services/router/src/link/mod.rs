//! A router's way to one shard: a session with its leader, which `follow` keeps up.

mod confirmation;
mod follow;
mod followers;
mod identity;
mod members;
mod readiness;
mod session;
mod shared;
mod silence;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use allot_auction::KeywordSummary;
use allot_protocol::ShardId;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

pub use self::confirmation::{Applied, Confirmation};
use self::followers::Followers;
pub use self::identity::{Identity, OTHER_CLUSTER};
use self::members::Members;
use self::session::Session;
pub use self::session::{Pending, RequestError, Response};
pub use self::shared::Shared;
use self::silence::Silence;
use crate::deadlines::{LONGEST_SILENCE, SHORTEST_SILENCE};
use crate::lock::lock;

pub const RETRY_PAUSE: Duration = Duration::from_millis(5);

pub struct Link {
    pub shard: ShardId,
    shared: Arc<Shared>,
    state: Mutex<State>,
    followers: Mutex<Followers>,
    pub keywords: Mutex<KnownKeywords>,
    connected: Notify,
    /// Held while a large change is on its way, so that queries wait behind at most one.
    pub large_change: tokio::sync::Mutex<()>,
}

/// The last summary of a shard's keywords that was asked for.
#[derive(Default)]
pub struct KnownKeywords {
    /// With the hash of the keywords.
    pub known: Option<(u64, Arc<KeywordSummary>)>,
    pub asked_at: Option<Instant>,
    pub is_current: bool,
}

struct State {
    session: Option<Arc<Session>>,
    /// While there is no session: when the shard fell silent.
    lost_at: Instant,
    /// The address of the session.
    leader: String,
    /// By the cluster file.
    listed: Vec<String>,
    /// When a request last waited for a session.
    needed_at: Option<Instant>,
    members: Members,
    /// When a request last had to be sent again.
    repeated_at: Option<Instant>,
    /// By address: why a replica's last probe failed.
    causes: BTreeMap<String, String>,
    /// Why a leader that answers is not used yet.
    not_ready: Option<readiness::NotReady>,
}

impl Link {
    pub fn new(shard: ShardId, listed: Vec<String>, shared: Arc<Shared>) -> Self {
        let (session, leader, members, repeated_at, causes) = Default::default();
        let state = State {
            session,
            leader,
            listed,
            lost_at: Instant::now(),
            needed_at: None,
            members,
            repeated_at,
            causes,
            not_ready: None,
        };
        let (followers, keywords, connected, large_change) = Default::default();
        Self { shard, shared, state: state.into(), followers, keywords, connected, large_change }
    }

    /// Whether the shard is one of the cluster's now.
    pub fn is_in_layout(&self) -> bool {
        self.shard.0 < self.shared.shards()
    }

    /// Takes the addresses of a shard that is about to be added, in place of any that had its number.
    pub fn relist(&self, addresses: &[String]) {
        let state = &mut *lock(&self.state);
        if state.listed != addresses {
            (state.listed, state.members, state.causes) =
                (addresses.into(), Members::default(), BTreeMap::new());
            state.session.take().inspect(|session| session.retired.cancel());
        }
    }

    /// The leader has sent the outcome of every entry up to this one.
    pub fn heard_index(&self) -> u64 {
        lock(&self.state).session.as_ref().map_or(0, |session| session.heard_index())
    }

    /// How many replicas the cluster file lists.
    pub fn listed(&self) -> usize {
        lock(&self.state).listed.len()
    }

    /// How long the shard has had no leader, or has left requests unanswered.
    pub fn silence(&self) -> Duration {
        let state = lock(&self.state);
        let lost_at =
            || self.shared.added_at(self.shard).map_or(state.lost_at, |it| it.max(state.lost_at));
        state.session.as_ref().map_or_else(|| lost_at().elapsed(), |it| it.elapsed(Silence::since))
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
        let wait = {
            let state = lock(&self.state);
            // What was waited for no longer counts once the replicas themselves are refused or gone.
            let answers =
                state.members.addresses.iter().any(|address| !state.causes.contains_key(address));
            state
                .not_ready
                .as_ref()
                .filter(|_| answers)
                .map(|wait| format!("{} {wait}", self.shard))
        };
        wait.unwrap_or_else(|| self.no_leader_reason())
    }

    fn no_leader_reason(&self) -> String {
        if self.addresses().is_empty() {
            return format!("the router's cluster file does not list {}", self.shard);
        }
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
            lock(&self.state).needed_at = Some(Instant::now());
            connected.await;
        }
    }
}
