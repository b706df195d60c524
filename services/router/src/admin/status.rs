//! How each shard and replica is doing, and the manual clock.

use std::time::Duration;

use allot_api::v1::set_clock_request::Change;
use allot_api::v1::{ReplicaRole, ReplicaStatus, ShardStatus};
use allot_wire::Clock;
use allot_wire::pb::{ProbeResponse, read};
use futures::future::join_all;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::{WAIT, limits};
use crate::Router;
use crate::link::{Link, RETRY_PAUSE};

/// Long enough for an election, short enough to poll.
const STATUS_WAIT: Duration = Duration::from_millis(1500);

impl Router {
    pub async fn status(&self) -> Vec<ShardStatus> {
        join_all(self.cluster.links.iter().map(|link| self.shard_status(link))).await
    }

    pub(super) async fn shard_status(&self, link: &Link) -> ShardStatus {
        let summary =
            self.cluster.read(link.shard, read::Kind::Summary(true), limits(STATUS_WAIT)).await;
        let probes = probe_all(link).await;
        let answered =
            || probes.iter().filter_map(|(address, probe)| Some((address, probe.as_ref()?)));
        let leader = answered().filter(|(_, it)| it.leading).max_by_key(|(_, it)| it.term);
        let latest = leader.or(answered().max_by_key(|(_, it)| it.applied_index));
        let members = latest.map_or(&[][..], |(_, probe)| &probe.members);

        // An address from the cluster file that is no longer a member is shown only while it runs.
        let shown = probes.iter().filter(|(address, probe)| {
            probe.is_some() || members.is_empty() || members.iter().any(|it| it.address == *address)
        });
        let replicas = shown.map(|(address, probe)| {
            let role = match probe.as_ref().map(|probe| members.iter().find(|it| it.id == probe.id))
            {
                None => ReplicaRole::Unreachable,
                Some(_) if leader.is_some_and(|(leader, _)| leader == address) => {
                    ReplicaRole::Leader
                }
                Some(Some(member)) if member.voter => ReplicaRole::Follower,
                Some(Some(_)) => ReplicaRole::Learner,
                Some(None) => ReplicaRole::Waiting,
            };
            let probe = probe.clone().unwrap_or_default();
            ReplicaStatus {
                address: self.cluster.network.shown(address),
                role: role.into(),
                applied_index: probe.applied_index,
                checkpoint_index: probe.checkpoint_index,
                checkpoint_checksum: probe.checkpoint_checksum,
                snapshots_installed: probe.snapshots_installed,
            }
        });
        let trouble = match &summary {
            Err(excuse) => Some(excuse.clone()),
            Ok(_) if leader.is_none() => Some(link.excuse()),
            Ok(it) => {
                it.restore.filter(|it| !it.done).map(|_| format!("{} is half restored", link.shard))
            }
        };
        ShardStatus {
            shard: link.shard.0 as u32,
            serving: trouble.is_none(),
            leader: leader
                .map(|(address, _)| self.cluster.network.shown(address))
                .unwrap_or_default(),
            term: latest.map_or(0, |(_, probe)| probe.term),
            bidders: summary.as_ref().map_or(0, |summary| summary.bidder_count),
            time: summary.as_ref().map_or(0, |summary| summary.time),
            replicas: replicas.collect(),
            trouble: trouble.unwrap_or_default(),
        }
    }

    /// Moves the manual clock, and returns once every shard's log has reached it.
    pub async fn set_clock(&self, change: Option<Change>) -> Result<i64, Status> {
        if !self.clock.is_manual() {
            return Err(Status::failed_precondition(
                "this cluster follows the real clock; start one with `allot dev --manual-clock`",
            ));
        }
        let time = match change {
            Some(Change::Time(time)) => time,
            Some(Change::AdvanceSeconds(seconds)) => self.clock.now().saturating_add(seconds),
            None => self.clock.now(),
        };
        if !(0..=Clock::LATEST).contains(&time) {
            return Err(Status::invalid_argument(
                "the time must be between the years 1970 and 9000",
            ));
        }
        self.clock.set(time);
        let reached = async {
            while self.read_all(read::Kind::Summary(true)).await?.iter().any(|it| it.time < time) {
                sleep(RETRY_PAUSE).await;
            }
            Ok(time)
        };
        timeout(WAIT, reached)
            .await
            .map_err(|_| Status::unavailable("the shards' time did not move"))?
    }
}

/// Probes every replica, those that the first probes tell of too.
pub(super) async fn probe_all(link: &Link) -> Vec<(String, Option<ProbeResponse>)> {
    let mut probes: Vec<(String, _)> = Vec::new();
    loop {
        let mut unasked = link.addresses();
        unasked.retain(|address| probes.iter().all(|(asked, _)| asked != address));
        if unasked.is_empty() {
            return probes;
        }
        let answers = join_all(unasked.iter().map(|address| link.probe(address))).await;
        probes.extend(unasked.into_iter().zip(answers));
    }
}
