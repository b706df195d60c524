//! Tells the log, the health service and the metrics how a replica is doing.

use std::collections::BTreeSet;

use allot_clock::Clock;
use allot_protocol::version;
use allot_replica::{FolderDisk, Identity, Progress, TICK};
use allot_telemetry::{Counter, Gauge, Label, counter, gauge, label};
use tokio::sync::watch;

use crate::node::Node;

/// A replica that has known no leader for this long says so.
const LEADERLESS_TICKS: u32 = (10_000 / TICK.as_millis()) as u32;

/// Counting the wallets that are low reads them all, so it is done only this often.
const WALLET_TICKS: u32 = (2000 / TICK.as_millis()) as u32;

type RealNode<C> = Node<FolderDisk, C>;

/// What the health service says.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Health {
    pub knows_leader: bool,
    /// The next replica may be restarted.
    pub is_ready: bool,
}

pub struct StatusReporter {
    /// The last leader known, with its term.
    leader: Option<(u64, u64)>,
    ticks_leaderless: u32,
    /// What was wrong at the last look. Each is logged when it begins.
    troubles: BTreeSet<String>,
    healthy: watch::Sender<Health>,
    labels: [Label; 2],
    leader_changes: Counter,
    gauges: [Gauge; 9],
    low_wallets: Gauge,
    ticks: u32,
}

impl StatusReporter {
    pub fn new(identity: &Identity, healthy: watch::Sender<Health>) -> Self {
        Self {
            leader: None,
            ticks_leaderless: 0,
            troubles: BTreeSet::new(),
            healthy,
            labels: [
                label("shard", i64::from(identity.group)),
                label("replica", identity.address.clone()),
            ],
            leader_changes: counter("allot.leader.changes", "New leaders seen, after the first"),
            low_wallets: gauge(
                "allot.wallets.low",
                "Wallets of active bidders that are nearly empty, on a leader",
            ),
            ticks: 0,
            gauges: [
                gauge("allot.replica.leads", "1 while this replica leads its shard"),
                gauge("allot.replica.lag", "Entries that a leader's slowest member lacks"),
                gauge("allot.replica.queue.depth", "Messages that wait for the replica"),
                gauge("allot.replica.unheard", "Members that a leader does not hear from"),
                gauge("allot.replica.differing", "Members whose state differs from this one's"),
                gauge("allot.replica.damaged", "1 once its checkpoint has been found damaged"),
                gauge("allot.replica.time.seconds", "The time in its log, since 1970"),
                gauge("allot.replica.version", "The version of its program"),
                gauge("allot.replica.data.version", "The version of its data"),
            ],
        }
    }

    /// Call after each turn.
    pub fn observe<C>(&mut self, node: &RealNode<C>) {
        let replica = node.replica();
        let (leader, term) = (replica.leader(), replica.term());
        let health = Health { knows_leader: leader.is_some(), is_ready: replica.is_caught_up() };
        self.healthy.send_if_modified(|it| std::mem::replace(it, health) != *it);
        if let Some(id) = leader.filter(|id| self.leader != Some((*id, term))) {
            self.leader_changes.add(self.leader.replace((id, term)).is_some().into(), &self.labels);
            let member = replica.members().iter().find(|member| member.id == id);
            tracing::info!(term, leader = member.map(|it| &it.address), "the shard has a leader");
        }
    }

    /// Call once a tick, with the length of the inbox.
    pub fn tick<C>(&mut self, node: &RealNode<C>, inbox: usize) {
        let replica = node.replica();
        let is_leaderless = replica.leader().is_none() && !replica.members().is_empty();
        self.ticks_leaderless = if is_leaderless { self.ticks_leaderless + 1 } else { 0 };
        let progress = replica.members().iter().map(|member| replica.progress(member.id));
        let values = [
            replica.is_leading().into(),
            replica.lag(),
            inbox as u64,
            progress.filter(|it| *it == Some(Progress::Unheard)).count() as u64,
            node.differing().count() as u64,
            replica.damage().is_some().into(),
            node.ledger().now() as u64,
            version::current().into(),
            node.ledger().version().into(),
        ];
        self.gauges.iter().zip(values).for_each(|(gauge, it)| gauge.record(it, &self.labels));

        if self.ticks == 0 {
            let low = if replica.is_leading() { node.ledger().low_wallets() } else { 0 };
            self.low_wallets.record(low as u64, &self.labels);
        }
        self.ticks = (self.ticks + 1) % WALLET_TICKS;

        let troubles = self.troubles_of(node);
        troubles.difference(&self.troubles).for_each(|trouble| tracing::warn!("{trouble}"));
        self.troubles = troubles;
    }

    fn troubles_of<C>(&self, node: &RealNode<C>) -> BTreeSet<String> {
        let (replica, mut troubles) = (node.replica(), BTreeSet::new());
        for member in replica.members() {
            let address = &member.address;
            troubles.extend(match replica.progress(member.id) {
                Some(Progress::Lagging) => Some(format!("{address} lags behind")),
                Some(Progress::Unheard) => Some(format!("{address} is not heard from")),
                _ => None,
            });
            if replica.differs_at(member.id).is_some() {
                troubles.insert(format!("the state of {address} differs from this replica's"));
            }
        }
        if replica.slow_sync().is_some() {
            troubles.insert("the disk is slow to sync".into());
        }
        troubles.extend(replica.damage().map(|it| format!("the checkpoint cannot be used: {it}")));
        let clocks = replica.agreed_time().filter(|_| replica.is_leading());
        troubles.extend(clocks.and_then(|now| Clock::warn_if_ahead(node.ledger().now(), now)));
        if self.ticks_leaderless >= LEADERLESS_TICKS {
            let advice = "if most of its replicas run, and are far apart, pass --round-trip-ms";
            troubles.insert(format!("the shard has no leader; {advice}"));
        }
        troubles
    }
}
