//! Decides whether a leader may be given callers' requests.
//!
//! An empty shard may be the twin of one whose folders are missing, and nothing but another shard can
//! tell. So it gets no request until it has stored the cluster's identity. If it replaces a lost shard, it
//! gets none until it is [recovered](crate::recovery) either. Until then it counts as down.

use std::fmt;
use std::time::Duration;

use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{ClusterIdentity, ProbeResponse, command};
use tokio::time::{sleep, timeout};

use super::Link;
use super::follow::PROBE_PAUSE;
use crate::deadlines::OUTAGE;
use crate::lock::lock;

/// Long enough for a large list of marks.
const REPLY_WAIT: Duration = Duration::from_secs(15);

pub enum NotReady {
    OtherShards,
    /// With why the last try failed, if one has.
    Recovery(Option<String>),
}

impl fmt::Display for NotReady {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OtherShards => f.write_str(
                "is empty, and serves once the other shards have shown that it is one of them",
            ),
            Self::Recovery(None) => f.write_str("replaces a lost shard, and is being recovered"),
            Self::Recovery(Some(cause)) => {
                write!(f, "replaces a lost shard, and cannot serve yet: {cause}")
            }
        }
    }
}

impl Link {
    /// If the leader is not ready, this does what it can about that, and takes a little while.
    pub(super) async fn check_ready(&self, address: &str, leader: &ProbeResponse) -> bool {
        // A shard that is about to be added is given its identity by the reshard.
        let is_unidentified = leader.cluster.is_none() && self.is_in_layout();
        if let Some(identity) = self.wanted_identity().filter(|_| is_unidentified) {
            let request = Request::Command(command::Kind::Identify(identity).into());
            timeout(self.probe_timeout(), self.ask(address, leader, request)).await.ok();
            sleep(super::RETRY_PAUSE).await;
            return false;
        }
        // Version 1 stored no identity, but a twin has no bidders.
        let is_ready = !leader.is_recovering && (!is_unidentified || leader.has_accounts);
        {
            let not_ready = &mut lock(&self.state).not_ready;
            *not_ready = match not_ready.take() {
                _ if is_ready => None,
                _ if !leader.is_recovering => Some(NotReady::OtherShards),
                known @ Some(NotReady::Recovery(_)) => known,
                _ => Some(NotReady::Recovery(None)),
            };
        }
        if leader.is_recovering {
            self.shared.needs_recovery.notify_one();
        }
        if !is_ready {
            sleep(PROBE_PAUSE).await;
        }
        is_ready
    }

    /// What the shard should store, once that is known.
    pub(super) fn wanted_identity(&self) -> Option<ClusterIdentity> {
        let layout = self.shared.layout().filter(|_| self.is_in_layout())?;
        lock(&self.shared.identity).wanted(layout.shards as usize)
    }

    /// Whether its leader was waiting to be recovered when it was last heard from.
    pub fn is_recovering(&self) -> bool {
        matches!(lock(&self.state).not_ready, Some(NotReady::Recovery(_)))
    }

    pub fn note_failed_recovery(&self, cause: &str) {
        if let Some(NotReady::Recovery(known)) = &mut lock(&self.state).not_ready {
            *known = Some(cause.into());
        }
    }

    /// Reaches the leader even if it is not ready. Only for requests that are safe to repeat.
    pub async fn ask_leader(&self, request: Request) -> Result<Reply, String> {
        let asking = async {
            loop {
                let (address, leader) = timeout(OUTAGE, self.find_leader(0)).await.ok()?;
                let asked = timeout(OUTAGE, self.ask(&address, &leader, request.clone())).await;
                match asked.ok().flatten() {
                    Some(reply) => return Some(reply),
                    None => sleep(PROBE_PAUSE).await,
                }
            }
        };
        let reply = timeout(REPLY_WAIT, asking).await.ok().flatten();
        reply.ok_or_else(|| self.no_leader_reason())
    }

    /// In a session of its own.
    async fn ask(&self, address: &str, leader: &ProbeResponse, request: Request) -> Option<Reply> {
        let session = self.open_session(address, leader).await?;
        let _retire = session.retired.clone().drop_guard();
        session.send(request, &[], None).reply().await.ok()
    }
}
