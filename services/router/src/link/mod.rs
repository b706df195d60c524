//! Finds one shard's leader, and keeps a session with it.

mod confirmation;
mod session;
mod silence;

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use allot_wire::ShardId;
use allot_wire::pb::session_request::Kind as Request;
use allot_wire::pb::session_response::Kind as Reply;
use allot_wire::pb::{Layout, ProbeResponse};
use futures::FutureExt;
use futures::future::select_all;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

pub use self::confirmation::{Applied, Confirmation};
use self::session::Session;
pub use self::session::{Pending, Response, Trouble};
use self::silence::Silence;
use crate::Network;
use crate::lock::lock;
use crate::schedule::{LONGEST_PATIENCE, SHORTEST_PATIENCE};

const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const PROBE_PAUSE: Duration = Duration::from_millis(25);
/// After this much silence from a leader, the link asks whether it has a successor.
const SUSPICION: Duration = Duration::from_millis(100);
pub const RETRY_PAUSE: Duration = Duration::from_millis(5);

pub struct Link {
    pub shard: ShardId,
    shards: usize,
    seeds: Vec<String>,
    network: Arc<dyn Network>,
    layout: Arc<OnceLock<Layout>>,
    state: Mutex<State>,
    connected: Notify,
    /// Held while a large change is on its way, so that queries wait behind at most one.
    pub large_change: tokio::sync::Mutex<()>,
}

struct State {
    session: Option<Arc<Session>>,
    /// While there is no session: when the shard fell silent.
    lost_at: Instant,
    /// The members as of the highest applied index heard of.
    members: (u64, Vec<String>),
    /// Why a replica that answers cannot be used.
    complaint: Option<String>,
    /// That of the first replica heard from.
    founding: Option<u32>,
}

/// A leader's address, and what it says of itself.
type Leader = (String, ProbeResponse);

impl Link {
    pub fn new(
        (shard, seeds): (ShardId, &[String]),
        shards: usize,
        network: Arc<dyn Network>,
        layout: Arc<OnceLock<Layout>>,
    ) -> Self {
        let (members, complaint, founding) = Default::default();
        let state = Mutex::new(State {
            session: None,
            lost_at: Instant::now(),
            members,
            complaint,
            founding,
        });
        Self {
            shard,
            shards,
            seeds: seeds.into(),
            network,
            layout,
            state,
            connected: Notify::new(),
            large_change: Default::default(),
        }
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
        let late = |it: &Arc<Session>| it.elapsed(Silence::stalled_since) >= SHORTEST_PATIENCE;
        lock(&self.state).session.as_ref().is_some_and(late)
    }

    pub fn is_up(&self) -> bool {
        let connected = lock(&self.state).session.is_some();
        connected && self.silence() < LONGEST_PATIENCE
    }

    /// Says that the shard does not answer, and why if that is known.
    pub fn excuse(&self) -> String {
        let complaint = lock(&self.state).complaint.clone();
        complaint.unwrap_or_else(|| format!("{} has no leader that answers", self.shard))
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
    pub async fn deliver(
        &self,
        request: &Request,
        traceparents: &[String],
    ) -> Result<Reply, Trouble> {
        loop {
            match self.session().await.send(request.clone(), traceparents, None).reply().await {
                Err(Trouble::NotDone) => sleep(RETRY_PAUSE).await,
                result => return result,
            }
        }
    }

    /// Sends until there is a reply. Only for requests that are safe to repeat.
    pub async fn insist(&self, request: &Request, traceparents: &[String]) -> Response {
        loop {
            let session = self.session().await;
            let reply = session.send(request.clone(), traceparents, None).response();
            if let Some(Ok(reply)) = session.retired.run_until_cancelled(reply).await {
                return reply;
            }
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

    /// Follows the leader for as long as it is polled.
    pub async fn follow(self: Arc<Self>, stop: CancellationToken) {
        let mut successor = None;
        loop {
            let (address, leader) = match successor.take() {
                Some(leader) => leader,
                None => self.find_leader(0).await,
            };
            let (session, requests) = Session::new();
            let opening = timeout(PROBE_TIMEOUT, self.network.open(&address, requests));
            let Ok(Some(replies)) = opening.await else {
                sleep(PROBE_PAUSE).await;
                continue;
            };
            tracing::info!(shard = self.shard.0, leader = address, "following a leader");
            tokio::spawn(
                stop.clone().run_until_cancelled_owned(Arc::clone(&session).listen(replies)),
            );
            lock(&self.state).session = Some(Arc::clone(&session));
            self.connected.notify_waiters();

            successor =
                session.retired.run_until_cancelled(self.successor_of(&session, leader.term)).await;
            session.retired.cancel();
            let mut state = lock(&self.state);
            state.session = None;
            state.lost_at = Instant::now() - session.elapsed(Silence::since);
        }
    }

    /// A leader that is paused or cut off says nothing, so only its successor can tell.
    async fn successor_of(&self, session: &Session, term: u64) -> Leader {
        loop {
            sleep(SUSPICION / 2).await;
            if session.elapsed(Silence::any_since) >= SUSPICION
                && let Ok(next) = timeout(PROBE_TIMEOUT, self.find_leader(term + 1)).await
            {
                return next;
            }
        }
    }

    /// Asks every replica again and again, each at its own pace, until one leads.
    pub async fn find_leader(&self, least_term: u64) -> Leader {
        loop {
            let addresses = self.addresses();
            let watch = async |address: &String| loop {
                match self.probe(address).await {
                    Some(it) if it.leading && it.term >= least_term => {
                        break Some((address.clone(), it));
                    }
                    _ if self.addresses() != addresses => break None,
                    _ => sleep(PROBE_PAUSE).await,
                }
            };
            let watches: Vec<_> = addresses.iter().map(|address| watch(address).boxed()).collect();
            if let (Some(leader), ..) = select_all(watches).await {
                return leader;
            }
        }
    }

    /// The cluster file's addresses, and those of members added since.
    pub fn addresses(&self) -> Vec<String> {
        let added = lock(&self.state).members.1.clone();
        let added = added.into_iter().filter(|address| !self.seeds.contains(address));
        self.seeds.iter().cloned().chain(added).collect()
    }

    fn objection(
        &self,
        address: &str,
        probe: &ProbeResponse,
        founding: &mut Option<u32>,
    ) -> Option<String> {
        let shards = probe.layout.as_ref().map_or(self.shards, |layout| layout.shards as usize);
        if (probe.shard as usize, shards) != (self.shard.0, self.shards) {
            return Some(format!(
                "{address} is in shard {} of {shards}, but the cluster file has it in {} of {}",
                probe.shard, self.shard, self.shards
            ));
        }
        // Replicas that all lost their folders found an empty shard, which must not pass for this one.
        let theirs = probe.founding?;
        (*founding.get_or_insert(theirs) != theirs).then(|| {
            format!(
                "{address} has founded {} anew; if that is meant, restart the router",
                self.shard
            )
        })
    }

    /// Asks a replica what it is. `None` if it does not answer, or is not of this shard.
    pub async fn probe(&self, address: &str) -> Option<ProbeResponse> {
        let probe = timeout(PROBE_TIMEOUT, self.network.probe(address)).await.ok()??;
        let mut state = lock(&self.state);
        if let Some(complaint) = self.objection(address, &probe, &mut state.founding) {
            if state.complaint.replace(complaint.clone()).is_none() {
                tracing::error!("{complaint}");
            }
            return None;
        }
        if probe.applied_index > state.members.0 {
            let members = probe.members.iter().map(|member| member.address.clone());
            state.members = (probe.applied_index, members.collect());
        }
        if let Some(layout) = probe.layout.as_ref().filter(|layout| layout.is_whole()) {
            self.layout.get_or_init(|| layout.clone());
        }
        Some(probe)
    }
}
