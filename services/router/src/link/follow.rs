//! Finds a shard's leader, checks that it is the right one, and notices its successor.

use std::sync::Arc;
use std::time::Duration;

use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Outcome, ProbeResponse, command, outcome};
use allot_protocol::{ShardId, version};
use futures::FutureExt;
use futures::future::select_all;
use tokio::time::{Instant, sleep, timeout};

use super::Link;
use super::session::Session;
use super::silence::Silence;
use crate::lock::lock;

const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
/// A call on a new connection takes this many round trips: for the name, TCP, TLS and itself.
const PROBE_TRIPS: u32 = 4;
pub(super) const PROBE_PAUSE: Duration = Duration::from_millis(25);
/// After this much silence from a leader, the link asks whether it has a successor.
const PROBE_AFTER: Duration = Duration::from_millis(100);

const LAYOUT_EVERY: Duration = Duration::from_secs(1);
const NEEDED_FOR: Duration = Duration::from_secs(10);

/// A leader's address, and what it says of itself.
type Leader = (String, ProbeResponse);

impl Link {
    pub(super) fn probe_timeout(&self) -> Duration {
        PROBE_TIMEOUT + PROBE_TRIPS * self.shared.network.round_trip()
    }

    /// Follows the leader for as long as it is polled.
    pub async fn follow(self: Arc<Self>) {
        let mut successor = None;
        loop {
            let (address, leader) = match successor.take() {
                Some(leader) => leader,
                None => self.find_leader_when_needed().await,
            };
            if !self.check_ready(&address, &leader).await {
                continue;
            }
            let Some(session) = self.open_session(&address, &leader).await else {
                sleep(PROBE_PAUSE).await;
                continue;
            };
            let shown = self.shared.network.shown(&address);
            tracing::info!(shard = self.shard.0, leader = shown, "following a leader");
            {
                let state = &mut *lock(&self.state);
                (state.session, state.leader) = (Some(Arc::clone(&session)), address.clone());
            }
            self.connected.notify_waiters();

            let term = leader.term;
            successor = tokio::select! {
                            biased;
                            () = session.retired.cancelled() => None,
                            () = self.keep_identity(&session, leader) => None,
                            () = self.watch_layout(&address) => None,
            next = self.successor_of(&session, term) => Some(next),
                        };
            session.retired.cancel();
            self.leave_followers();
            let mut state = lock(&self.state);
            state.session = None;
            state.lost_at = Instant::now() - session.elapsed(Silence::since);
        }
    }

    /// `probe` is what the replica has said of itself.
    pub(super) async fn open_session(
        &self,
        address: &str,
        probe: &ProbeResponse,
    ) -> Option<Arc<Session>> {
        let network = &self.shared.network;
        let (session, requests) =
            Session::new(network.round_trip(), self.shared.session_token(self.shard));
        // The layout may have changed since the probe was checked.
        self.check_identity(probe).ok()?;
        let replies =
            timeout(self.probe_timeout(), network.open(address, requests)).await.ok()??;
        let listening = Arc::clone(&session).listen(replies);
        tokio::spawn(self.shared.stop.clone().run_until_cancelled_owned(listening));
        Some(session)
    }

    /// A shard that is not in the layout is looked for only while a request waits for it.
    async fn find_leader_when_needed(&self) -> Leader {
        let is_needed = || {
            self.is_in_layout()
                || lock(&self.state).needed_at.is_some_and(|it| it.elapsed() < NEEDED_FOR)
        };
        let until = async |needed: bool| {
            while is_needed() != needed {
                sleep(PROBE_PAUSE).await;
            }
        };
        loop {
            until(true).await;
            tokio::select! {
            biased;
            leader = self.find_leader(0) => return leader,
            () = until(false) => {}
            }
        }
    }

    /// Replies tell a busy router of a new layout. This tells an idle one. It never ends.
    async fn watch_layout(&self, leader: &str) {
        if self.shard != ShardId::FIRST {
            return std::future::pending().await;
        }
        loop {
            sleep(LAYOUT_EVERY).await;
            self.probe(leader).await.ok();
        }
    }

    /// Sees that the leader stores the cluster's identity. Ends if another shard exposes it, or if that
    /// is its first, with which it may need to be recovered.
    async fn keep_identity(&self, session: &Session, mut leader: ProbeResponse) {
        while self.check_identity(&leader).is_ok() {
            if let Some(wanted) =
                self.wanted_identity().filter(|it| Some(it) != leader.cluster.as_ref())
                && let request = Request::Command(command::Kind::Identify(wanted).into())
                && let Ok(Reply::Outcome(Outcome { kind: Some(outcome::Kind::Identified(it)) })) =
                    session.send(request, &[], None).reply().await
                && leader.cluster.replace(it).is_none()
            {
                return;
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
            if addresses.is_empty() {
                sleep(PROBE_PAUSE).await;
                continue;
            }
            let watches: Vec<_> = addresses.iter().map(|address| watch(address).boxed()).collect();
            if let (Some(leader), ..) = select_all(watches).await {
                return leader;
            }
        }
    }

    /// The cluster file's addresses, and those of members added since. The layout has those of a shard
    /// that the file lacks, or that a reshard has added.
    pub fn addresses(&self) -> Vec<String> {
        let (layout, state) = (self.shared.layout(), lock(&self.state));
        let layout = layout.filter(|it| state.listed.is_empty() || it.was_added(self.shard));
        let of_layout =
            layout.iter().flat_map(|it| it.replicas.get(self.shard.0)).flat_map(|it| &it.addresses);
        let mut all = state.listed.clone();
        for address in of_layout.chain(&state.members.addresses) {
            all.extend((!all.contains(address)).then(|| address.clone()));
        }
        all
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
        self.shared.learn_from(&probe);
        Ok(probe)
    }

    /// Says why a replica that answers must not be used.
    fn check(&self, probe: &ProbeResponse) -> Result<(), String> {
        version::check_peer(probe.version)?;
        version::check_ledger(probe.ledger_version, version::current())?;
        if probe.shard as usize != self.shard.0 {
            return Err(format!(
                "it is in shard {}, but the cluster file has it in {}",
                probe.shard, self.shard
            ));
        }
        self.check_identity(probe)?;
        match probe.layout.as_ref().zip(self.shared.layout()) {
            Some((its, ours))
                if (its.epoch, ours.epoch) == (0, 0)
                    && its.shards != ours.shards
                    && self.shard.0 < ours.shards as usize
                    && probe.cluster.is_none() =>
            {
                Err(format!(
                    "it was founded as one of {} shards, and others as one of {}",
                    its.shards, ours.shards
                ))
            }
            _ => Ok(()),
        }
    }

    fn check_identity(&self, probe: &ProbeResponse) -> Result<(), String> {
        let is_removed = self
            .shared
            .layout()
            .zip(probe.incarnation)
            .is_some_and(|(layout, it)| layout.has_removed(it, probe.joined_epoch));
        if is_removed && self.is_in_layout() && probe.leading {
            return Err("it is of a shard that was removed; stop it".into());
        }
        let mut identity = lock(&self.shared.identity);
        identity.check_cluster(probe)?;
        // A shard that is being added is not on the list yet.
        if self.is_in_layout() { identity.check_shard(self.shard, probe) } else { Ok(()) }
    }
}
