//! Tells the log, the health service and the metrics how a replica is doing.

use allot_replica::{FolderDisk, Identity, Replica};
use allot_telemetry::{Counter, Gauge, Label, counter, gauge, label};
use tokio::sync::watch;

pub struct Watch {
    /// The last leader known, with its term.
    leader: Option<(u64, u64)>,
    healthy: watch::Sender<bool>,
    labels: [Label; 2],
    leader_changes: Counter,
    leads: Gauge,
    lag: Gauge,
    inbox: Gauge,
}

impl Watch {
    pub fn new(identity: &Identity, healthy: watch::Sender<bool>) -> Self {
        Self {
            leader: None,
            healthy,
            labels: [
                label("shard", i64::from(identity.group)),
                label("replica", identity.address.clone()),
            ],
            leader_changes: counter("allot.leader.changes", "New leaders seen, after the first"),
            leads: gauge("allot.replica.leads", "1 while this replica leads its shard"),
            lag: gauge("allot.replica.lag", "Entries that a leader's slowest member lacks"),
            inbox: gauge("allot.replica.queue.depth", "Messages that wait for the replica"),
        }
    }

    /// Call after each turn, and once a tick with the length of the inbox.
    pub fn observe(&mut self, replica: &Replica<FolderDisk>, inbox: Option<usize>) {
        let (leader, term) = (replica.leader(), replica.term());
        self.healthy.send_if_modified(|it| std::mem::replace(it, leader.is_some()) != *it);
        if let Some(id) = leader.filter(|id| self.leader != Some((*id, term))) {
            self.leader_changes.add(self.leader.replace((id, term)).is_some().into(), &self.labels);
            let member = replica.members().iter().find(|member| member.id == id);
            tracing::info!(term, leader = member.map(|it| &it.address), "the shard has a leader");
        }
        if let Some(inbox) = inbox {
            self.leads.record(replica.is_leading().into(), &self.labels);
            self.lag.record(replica.lag(), &self.labels);
            self.inbox.record(inbox as u64, &self.labels);
        }
    }
}
