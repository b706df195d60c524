//! Finds a shard's leader, checks that it is the right one, and notices its successor.

use std::sync::Arc;
use std::time::Duration;

use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Outcome, ProbeResponse, command, outcome};
use allot_protocol::version;
use futures::FutureExt;
use futures::future::select_all;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Link;
use super::session::Session;
use super::silence::Silence;
use crate::lock::lock;

const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
/// A call on a new connection takes this many round trips: for the name, TCP, TLS and itself.
const PROBE_TRIPS: u32 = 4;
const PROBE_PAUSE: Duration = Duration::from_millis(25);
/// After this much silence from a leader, the link asks whether it has a successor.
const PROBE_AFTER: Duration = Duration::from_millis(100);

/// A leader's address, and what it says of itself.
type Leader = (String, ProbeResponse);

impl Link {
    fn probe_timeout(&self) -> Duration {
        PROBE_TIMEOUT + PROBE_TRIPS * self.shared.network.round_trip()
    }

    /// Follows the leader for as long as it is polled.
    pub async fn follow(self: Arc<Self>, stop: CancellationToken) {
        let (network, mut successor) = (&self.shared.network, None);
        loop {
            let (address, leader) = match successor.take() {
                Some(leader) => leader,
                None => self.find_leader(0).await,
            };
            let (session, requests) = Session::new(network.round_trip());
            let opening = timeout(self.probe_timeout(), network.open(&address, requests));
            let Ok(Some(replies)) = opening.await else {
                sleep(PROBE_PAUSE).await;
                continue;
            };
            let shown = network.shown(&address);
            tracing::info!(shard = self.shard.0, leader = shown, "following a leader");
            tokio::spawn(
                stop.clone().run_until_cancelled_owned(Arc::clone(&session).listen(replies)),
            );
            lock(&self.state).session = Some(Arc::clone(&session));
            self.connected.notify_waiters();

            let term = leader.term;
            successor = tokio::select! {
                biased;
                () = session.retired.cancelled() => None,
                () = self.keep_identity(&session, leader) => None,
                next = self.successor_of(&session, term) => Some(next),
            };
            session.retired.cancel();
            let mut state = lock(&self.state);
            state.session = None;
            state.lost_at = Instant::now() - session.elapsed(Silence::since);
        }
    }

    /// Sees that the leader stores the cluster's identity. Ends if another shard exposes it.
    async fn keep_identity(&self, session: &Session, mut leader: ProbeResponse) {
        while lock(&self.shared.identity).check(self.shard, &leader).is_ok() {
            let wanted = lock(&self.shared.identity).wanted();
            if let Some(wanted) = wanted.filter(|it| Some(it) != leader.cluster.as_ref())
                && let request = Request::Command(command::Kind::Identify(wanted).into())
                && let Ok(Reply::Outcome(Outcome { kind: Some(outcome::Kind::Identified(it)) })) =
                    session.send(request, &[], None).reply().await
            {
                leader.cluster = Some(it);
            }
            sleep(PROBE_AFTER / 2).await;
        }
    }

    /// A leader that is paused or cut off says nothing, so only its successor can tell.
    async fn successor_of(&self, session: &Session, term: u64) -> Leader {
        let probe_after = PROBE_AFTER + 2 * self.shared.network.round_trip();
        loop {
            sleep(PROBE_AFTER / 2).await;
            if session.elapsed(Silence::any_since) >= probe_after
                && let Ok(next) = timeout(self.probe_timeout(), self.find_leader(term + 1)).await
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
                    Ok(it) if it.leading && it.term >= least_term => {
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
        let added = lock(&self.state).members.addresses.clone();
        let added = added.into_iter().filter(|address| !self.seeds.contains(address));
        self.seeds.iter().cloned().chain(added).collect()
    }

    /// Asks a replica what it is. Fails if it does not answer, or is not of this shard.
    pub async fn probe(&self, address: &str) -> Result<ProbeResponse, String> {
        let probe = timeout(self.probe_timeout(), self.shared.network.probe(address)).await;
        let probe = probe.unwrap_or_else(|_| Err("it does not answer".into()));
        let probe = probe.and_then(|probe| self.check(&probe).map(|()| probe));
        let mut state = lock(&self.state);
        let probe = probe.inspect_err(|cause| {
            if state.causes.insert(address.into(), cause.clone()).as_ref() != Some(cause) {
                let replica = self.shared.network.shown(address);
                tracing::warn!(shard = self.shard.0, replica, "cannot use a replica: {cause}");
            }
        })?;
        state.causes.remove(address);
        state.members.learn(&probe);
        if let Some(layout) = probe.layout.as_ref().filter(|layout| layout.is_whole()) {
            self.shared.layout.get_or_init(|| layout.clone());
        }
        Ok(probe)
    }

    /// Says why a replica that answers must not be used.
    fn check(&self, probe: &ProbeResponse) -> Result<(), String> {
        version::check_peer(probe.version)?;
        version::check_ledger(probe.ledger_version, version::current())?;
        let expected = self.shared.shards;
        let shards = probe.layout.as_ref().map_or(expected, |layout| layout.shards as usize);
        if (probe.shard as usize, shards) != (self.shard.0, expected) {
            return Err(format!(
                "it is in shard {} of {shards}, but the cluster file has it in {} of {expected}",
                probe.shard, self.shard
            ));
        }
        lock(&self.shared.identity).check(self.shard, probe)
    }
}
