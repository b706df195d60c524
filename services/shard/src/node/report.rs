//! What a node says of itself.

use allot_protocol::pb::{Member, ProbeResponse};
use allot_protocol::version;
use allot_replica::{Disk, Progress};

use super::Node;

impl<D: Disk, C> Node<D, C> {
    pub fn probe(&self) -> ProbeResponse {
        let (replica, ledger) = (&self.replica, &self.machine.ledger);
        let members = replica.members().iter();
        let with_progress = |wanted| {
            let ids = members.clone().map(|member| member.id);
            ids.filter(|id| replica.progress(*id) == Some(wanted)).collect()
        };
        ProbeResponse {
            shard: self.bootstrap.layout.as_ref().map_or(0, |layout| layout.shard),
            id: replica.id(),
            term: replica.term(),
            leading: self.is_serving(),
            layout: ledger.layout().cloned(),
            incarnation: ledger.incarnation(),
            pinned: ledger.pinned_leader() == replica.id(),
            joined_epoch: ledger.joined_epoch(),
            has_accounts: ledger.has_accounts(),
            is_recovering: ledger.is_recovering(),
            cluster: ledger.cluster().cloned(),
            version: version::current(),
            ledger_version: ledger.version(),
            applied_index: replica.applied().index,
            checkpoint_index: replica.meta().index,
            checkpoint_checksum: replica.meta().checksum,
            snapshots_installed: replica.snapshots_installed(),
            troubles: self.troubles(),
            lagging: with_progress(Progress::Lagging),
            unheard: with_progress(Progress::Unheard),
            differing: self.differing().collect(),
            members: members
                .map(|it| Member { id: it.id, address: it.address.clone(), voter: it.voter })
                .collect(),
            ..ProbeResponse::default()
        }
    }

    /// The members whose state differs from this one's, each with the checkpoint where it does.
    pub fn differing(&self) -> impl Iterator<Item = (u64, u64)> {
        let members = self.replica.members().iter();
        members.filter_map(|member| Some((member.id, self.replica.differs_at(member.id)?)))
    }

    fn troubles(&self) -> Vec<String> {
        let slow = self.replica.slow_sync();
        let slow = slow.map(|time| format!("its disk takes {} ms to sync", time.as_millis()));
        let damaged = self.replica.damage().map(|cause| {
            format!(
                "its checkpoint cannot be used ({cause}); replace it as one whose folder is lost"
            )
        });
        let full = self.machine.ledger.has_no_room_for_users().then(|| {
            "it counts as many users as it may, so capped bidders are not shown to new ones; \
             raise `max-capped-users`"
                .into()
        });
        slow.into_iter().chain(damaged).chain(full).collect()
    }
}
