//! What replicas know of one another's disks and checkpoints, and when a leader should give way.
//! No I/O, no clock.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::pb::{CheckpointMeta, Health};

/// A disk is judged by the median of this many syncs.
const SYNCS: usize = 7;
const SLOW_SYNC: Duration = Duration::from_millis(50);
/// A successor must be this many times as quick, so that equally slow disks keep their leader.
const QUICKER: u32 = 4;
/// Replicas write the same checkpoint seconds apart, so this many are kept to compare.
const CHECKSUMS: usize = 8;

/// Why a leader hands over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HandOverReason {
    #[error("its disk takes {} ms to sync", .0.as_millis())]
    Slow(Duration),
    #[error("its checkpoint is damaged")]
    Damaged,
    /// With the index and the checksum that they have.
    #[error("its state differs from that of most other replicas")]
    Diverged(u64, u64),
}

#[derive(Debug, Default)]
pub struct HealthMonitor {
    syncs: VecDeque<Duration>,
    /// By index: those of the checkpoints that every replica takes.
    checksums: BTreeMap<u64, u64>,
    peers: BTreeMap<u64, Peer>,
}

#[derive(Debug, Default)]
struct Peer {
    health: Health,
    /// The tick at which that came.
    heard: u64,
    /// The index and its checksum of the last checkpoint that both took, if they differed there.
    differs: Option<(u64, u64)>,
}

impl HealthMonitor {
    pub fn note_sync(&mut self, time: Duration) {
        self.syncs.truncate(SYNCS - 1);
        self.syncs.push_front(time);
    }

    pub fn note_checkpoint(&mut self, meta: &CheckpointMeta) {
        self.checksums.insert(meta.index, meta.checksum);
        if self.checksums.len() > CHECKSUMS {
            self.checksums.pop_first();
        }
    }

    /// A peer repeats its last checkpoint in every report, so it is compared whoever wrote first.
    pub fn note_peer(&mut self, id: u64, health: Health, tick: u64) {
        let peer = self.peers.entry(id).or_default();
        if let Some(own) = self.checksums.get(&health.checkpoint_index) {
            let theirs = (health.checkpoint_index, health.checkpoint_checksum);
            peer.differs = (*own != theirs.1).then_some(theirs);
        }
        (peer.health, peer.heard) = (health, tick);
    }

    /// Whether it has answered a heartbeat since that tick.
    pub fn has_heard(&self, id: u64, since: u64) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.heard >= since)
    }

    /// As of its last heartbeat.
    pub fn applied_by(&self, id: u64) -> Option<u64> {
        Some(self.peers.get(&id)?.health.applied_index)
    }

    pub fn differs_at(&self, id: u64) -> Option<u64> {
        Some(self.peers.get(&id)?.differs?.0)
    }

    /// Whether nothing is known against its state.
    pub fn is_sound(&self, id: u64) -> bool {
        self.peers.get(&id).is_none_or(|peer| peer.differs.is_none() && !peer.health.damaged)
    }

    /// The last sync and the median, the shorter first.
    fn sync_times(&self) -> [Duration; 2] {
        let mut syncs = Vec::from(self.syncs.clone());
        syncs.resize(SYNCS, Duration::ZERO);
        let last = syncs[0];
        syncs.sort_unstable();
        [last.min(syncs[SYNCS / 2]), last.max(syncs[SYNCS / 2])]
    }

    /// How long a sync takes, if that is too long.
    pub fn slow_sync(&self) -> Option<Duration> {
        Some(self.sync_times()[0]).filter(|time| *time >= SLOW_SYNC)
    }

    pub fn report(&self, damaged: bool) -> Health {
        let (index, checksum) = self.checksums.last_key_value().unwrap_or((&0, &0));
        Health {
            sync_micros: self.sync_times()[1].as_micros() as u64,
            damaged,
            checkpoint_index: *index,
            checkpoint_checksum: *checksum,
            ..Health::default()
        }
    }

    /// What is wrong with a leader that has these other voters.
    pub fn hand_over_reason(&self, damaged: bool, others: &[u64]) -> Option<HandOverReason> {
        let differing = || others.iter().filter_map(|id| self.peers.get(id)?.differs);
        // Where no majority agrees, no replica would be a better leader.
        let is_agreed =
            |it: &_| 2 * differing().filter(|other| other == it).count() > others.len() + 1;
        match differing().find(is_agreed) {
            _ if damaged => Some(HandOverReason::Damaged),
            Some((index, checksum)) => Some(HandOverReason::Diverged(index, checksum)),
            None => self.slow_sync().map(HandOverReason::Slow),
        }
    }

    /// The quickest of these that would be a better leader.
    pub fn successor(
        &self,
        unfit: HandOverReason,
        ready: impl Iterator<Item = u64>,
    ) -> Option<u64> {
        let wanted = match unfit {
            HandOverReason::Diverged(index, checksum) => Some((index, checksum)),
            _ => None,
        };
        let is_better = |(_, peer): &(u64, &Peer)| {
            let sync = Duration::from_micros(peer.health.sync_micros);
            !peer.health.damaged
                && peer.differs == wanted
                && !matches!(unfit, HandOverReason::Slow(own) if sync * QUICKER > own)
        };
        let peers = ready.filter_map(|id| Some((id, self.peers.get(&id)?))).filter(is_better);
        peers.min_by_key(|(_, peer)| peer.health.sync_micros).map(|(id, _)| id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(sync_millis: &[u64]) -> HealthMonitor {
        let mut monitor = HealthMonitor::default();
        sync_millis.iter().for_each(|it| monitor.note_sync(Duration::from_millis(*it)));
        monitor
    }

    fn hands_over(leader: &[u64], follower: &[u64]) -> bool {
        let mut leader = after(leader);
        leader.note_peer(2, after(follower).report(false), 0);
        leader
            .hand_over_reason(false, &[2])
            .and_then(|it| leader.successor(it, [2].into_iter()))
            .is_some()
    }

    #[test]
    fn only_a_disk_that_stays_slower_than_another_loses_the_lead() {
        assert!(hands_over(&[1, 300, 1, 300, 300, 300], &[1; 7]));
        assert!(!hands_over(&[1, 1, 1, 1, 900, 900, 900], &[1; 7]), "a short stall");
        assert!(!hands_over(&[300; 7], &[1, 1, 1, 1, 1, 1, 300]), "all have just slowed");
        assert!(!hands_over(&[300, 300, 300, 300, 1], &[1; 7]), "all have just recovered");
        assert!(!hands_over(&[300; 7], &[100; 7]));
    }

    #[test]
    fn a_leader_is_in_the_wrong_only_if_a_majority_agrees_on_another_state() {
        let (mut leader, meta) =
            (HealthMonitor::default(), CheckpointMeta { index: 9, ..CheckpointMeta::default() });
        let other = Health { checkpoint_index: 9, checkpoint_checksum: 1, ..Health::default() };
        leader.note_checkpoint(&meta);
        leader.note_peer(2, other, 0);
        assert_eq!(
            (leader.differs_at(2), leader.hand_over_reason(false, &[2, 3])),
            (Some(9), None)
        );
        leader.note_peer(3, Health { checkpoint_checksum: 2, ..other }, 0);
        assert_eq!(leader.hand_over_reason(false, &[2, 3]), None);
        leader.note_peer(3, other, 0);
        assert_eq!(leader.hand_over_reason(false, &[2, 3]), Some(HandOverReason::Diverged(9, 1)));
    }
}
