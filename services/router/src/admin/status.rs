//! How each shard and replica is doing.

use std::time::Duration;

use allot_api::v1::{GetStatusResponse, ReplicaRole, ReplicaStatus, Resharding, ShardStatus};
use allot_clock::Clock;
use allot_net::access::expiry_warning;
use allot_protocol::pb::{Member, MoveUnderWay, Ownership, ProbeResponse, read};
use allot_protocol::{ShardId, version};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use super::limits;
use crate::Router;
use crate::link::{Link, RETRY_PAUSE};

/// Long enough for an election, short enough to poll.
const STATUS_WAIT: Duration = Duration::from_millis(1500);
const STATUS_TRIPS: u32 = 4;
/// Until a router has waited for a move, and taken its first steps.
const STUCK_TRIPS: u32 = 20;

/// A replica's address, and its answer or why there is none.
type Probed = (String, Result<ProbeResponse, String>);

impl Router {
    pub async fn status(&self) -> Vec<ShardStatus> {
        join_all(self.cluster.links().map(|link| self.shard_status(link))).await
    }

    /// The shards', and this router's own.
    pub async fn whole_status(&self) -> GetStatusResponse {
        let expiry = self.cluster.network.dialer().expiry();
        let (shards, layout) = (self.status().await, self.cluster.layout().unwrap_or_default());
        let goal = layout.goal as usize;
        let listed = self.cluster.file.shards().len();
        let is_unused =
            listed > shards.len() && layout.removal_after(ShardId(shards.len()), 0).is_none();
        let unused = is_unused.then(|| format!("the router's cluster file lists {listed} shards, and the cluster has {}; see `allot reshard`", shards.len()));
        GetStatusResponse {
            shards,
            resharding: (goal > 0).then(|| Resharding {
                shards: layout.goal,
                partitions_left: layout.partitions_to_move(goal) as u32,
            }),
            traffic: Some(self.rounds.metrics.traffic()),
            version: version::current(),
            warnings: expiry
                .and_then(|it| expiry_warning("the router's", it))
                .into_iter()
                .chain(unused)
                .collect(),
        }
    }

    pub(super) async fn shard_status(&self, link: &Link) -> ShardStatus {
        let network = &self.cluster.network;
        let wait = limits(STATUS_WAIT + STATUS_TRIPS * network.round_trip());
        let summary = self.cluster.read(link.shard, read::Kind::Summary(true), wait).await;
        let probes = probe_all(link).await;
        let answered =
            || probes.iter().filter_map(|(address, probe)| Some((address, probe.as_ref().ok()?)));
        let leader = answered().filter(|(_, it)| it.leading).max_by_key(|(_, it)| it.term);
        let latest = leader.or(answered().max_by_key(|(_, it)| it.applied_index));
        let members = latest.map_or(&[][..], |(_, probe)| &probe.members);

        // An address from the cluster file that is no longer a member is shown only while it runs.
        let shown = probes.iter().filter(|(address, probe)| {
            probe.is_ok() || members.is_empty() || members.iter().any(|it| it.address == *address)
        });
        let replicas = shown.map(|probed| ReplicaStatus {
            address: network.shown(&probed.0),
            ..replica_status(probed, members, leader.map(|it| it.1))
        });
        let ownership = summary.as_ref().ok().and_then(|summary| summary.ownership.as_ref());
        let held_up = ownership.and_then(|told| self.held_up(told.under_way.as_ref()?));
        let trouble = match &summary {
            Err(cause) => Some(cause.clone()),
            Ok(_) if leader.is_none() => Some(link.unavailable_reason()),
            Ok(summary) if summary.restore.is_some_and(|restore| !restore.done) => {
                Some(format!("{} is half restored", link.shard))
            }
            Ok(_) if held_up.is_some() => None,
            Ok(_) => self.stuck_move(ownership).await,
        };
        let time = summary.as_ref().map_or(0, |summary| summary.time);
        ShardStatus {
            shard: link.shard.0 as u32,
            serving: trouble.is_none(),
            partitions: self.cluster.layout().map_or(0, |it| it.partitions_of(link.shard) as u32),
            leader: leader.map(|(address, _)| network.shown(address)).unwrap_or_default(),
            term: latest.map_or(0, |(_, probe)| probe.term),
            bidders: summary.as_ref().map_or(0, |summary| summary.bidder_count),
            time,
            replicas: replicas.collect(),
            trouble: trouble.unwrap_or_default(),
            // A replica that is no member has an empty ledger, and not the shard's.
            version: latest.filter(|_| !members.is_empty()).map_or(0, |it| it.1.ledger_version),
            warnings: (Clock::warn_if_ahead(time, self.clock.now()).into_iter())
                .chain(member_warnings(members, &probes))
                .chain(held_up)
                .collect(),
        }
    }

    /// Says which shard a move waits for, if one of its two is down.
    fn held_up(&self, under_way: &MoveUnderWay) -> Option<String> {
        let down =
            under_way.shards().into_iter().find(|shard| !self.cluster.link(*shard).is_up())?;
        let meanwhile =
            if under_way.frozen { ", and their bidders are left out until then" } else { "" };
        Some(match under_way.partitions.len() {
            0 if under_way.frozen => format!(
                "bidders that are changing wallets wait for {down}, and are left out until then"
            ),
            0 => format!("bidders that are changing wallets wait for {down}"),
            count => format!("a move of {count} partitions waits for {down}{meanwhile}"),
        })
    }

    /// Reading the shard has set this router to finish its move, so it soon knows if that is refused.
    async fn stuck_move(&self, ownership: Option<&Ownership>) -> Option<String> {
        let epoch = ownership?.under_way.as_ref()?.epoch;
        let deadline =
            Instant::now() + STATUS_WAIT + STUCK_TRIPS * self.cluster.network.round_trip();
        while Instant::now() < deadline && self.cluster.layout()?.epoch < epoch {
            match self.cluster.stuck_move(epoch) {
                None => sleep(RETRY_PAUSE).await,
                cause => return cause,
            }
        }
        None
    }
}

/// What is wrong with members that are not found at their addresses.
fn member_warnings(members: &[Member], probes: &[Probed]) -> Vec<String> {
    let answers =
        || probes.iter().filter_map(|(address, it)| Some((address, it.as_ref().ok()?.id)));
    let id_at = |address: &str| answers().find(|it| it.0 == address).map(|it| it.1);
    let silent = members.iter().filter(|member| id_at(&member.address).is_none());
    let moved = silent.filter_map(|Member { id, address, .. }| {
        let (now, _) = answers().find(|it| it.1 == *id)?;
        Some(format!(
            "{address} answers at {now}; list it under [moved] in the router's cluster file"
        ))
    });
    let voters = || members.iter().filter(|member| member.voter);
    let lost = voters().filter(|it| id_at(&it.address).is_some_and(|id| id != it.id)).count();
    let majority_lost = (lost > 0 && 2 * lost >= voters().count()).then(|| {
        format!(
            "{lost} of its {} replicas have lost their folders, so it can never elect a leader; \
             restore a backup into a new cluster, or see `allot member accept`",
            voters().count()
        )
    });
    let all_wait = probes.iter().all(|it| it.1.as_ref().is_ok_and(|it| it.members.is_empty()));
    let all_lost = (all_wait && !probes.is_empty()).then(|| {
        "none of its replicas is a member, so it can never elect a leader; restore a backup into a \
         new cluster, or stop them all, move their folders aside and start them again, which founds \
         an empty shard"
            .to_owned()
    });
    moved.chain(majority_lost).chain(all_lost).collect()
}

fn replica_status(
    (address, probe): &Probed,
    members: &[Member],
    leader: Option<&ProbeResponse>,
) -> ReplicaStatus {
    let probe = match probe {
        Ok(probe) => probe,
        Err(cause) => {
            let (role, warnings) = (ReplicaRole::Unreachable.into(), vec![cause.clone()]);
            return ReplicaStatus { role, warnings, ..ReplicaStatus::default() };
        }
    };
    let peers = || members.iter().filter(|it| it.address != *address);
    let reaches_none =
        peers().count() > 0 && peers().all(|it| probe.unreached.contains_key(&it.address));
    let role = match (members.iter().find(|it| it.id == probe.id), leader) {
        (_, Some(leader)) if leader.id == probe.id => ReplicaRole::Leader,
        (None, _) => ReplicaRole::Waiting,
        (_, Some(leader)) if leader.unheard.contains(&probe.id) => ReplicaRole::CutOff,
        (_, None) if reaches_none => ReplicaRole::CutOff,
        (Some(member), _) if !member.voter => ReplicaRole::Learner,
        (_, Some(leader)) if leader.lagging.contains(&probe.id) => ReplicaRole::Lagging,
        _ => ReplicaRole::Follower,
    };

    let mut warnings = probe.troubles.clone();
    warnings.extend(probe.certificate_expiry.and_then(|it| expiry_warning("its", it)));
    if let Some(index) = leader.and_then(|leader| leader.differing.get(&probe.id)) {
        warnings.push(format!("its state differs from the leader's at entry {index}"));
    }
    if role == ReplicaRole::Waiting && leader.is_some() {
        warnings.push(match members.iter().any(|it| it.address == *address) {
            true => "it has lost its folder; run `allot member replace` with its address".into(),
            false => "it is not a member; add it with `allot member`, or stop it".into(),
        });
    }
    if role == ReplicaRole::CutOff {
        let inward = leader.and_then(|leader| leader.unreached.get(address));
        warnings.extend(inward.map(|cause| format!("the leader cannot reach it: {cause}")));
        let outward = peers().find_map(|it| probe.unreached.get(&it.address));
        warnings.extend(outward.map(|cause| format!("it cannot reach a peer: {cause}")));
    }
    ReplicaStatus {
        address: address.clone(),
        role: role.into(),
        applied_index: probe.applied_index,
        checkpoint_index: probe.checkpoint_index,
        checkpoint_checksum: probe.checkpoint_checksum,
        snapshots_installed: probe.snapshots_installed,
        version: probe.version,
        machine: probe.machine.clone(),
        warnings,
    }
}

/// Probes every replica, those that the first probes tell of too.
pub(super) async fn probe_all(link: &Link) -> Vec<Probed> {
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
