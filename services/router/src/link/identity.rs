//! Which shards are this cluster's. No I/O.
//!
//! Each shard draws a number when it is founded. The first router to see them all writes the list to
//! every shard. From then on, any one shard exposes another that is of a different cluster, or that
//! was founded again on empty folders.

use std::collections::BTreeMap;

use allot_protocol::ShardId;
use allot_protocol::pb::{ClusterIdentity, ProbeResponse};
use xxhash_rust::xxh3::xxh3_64;

pub const OTHER_CLUSTER: &str = "it belongs to another cluster than the other shards";

#[derive(Default)]
pub struct Identity {
    /// The latest that a shard has stored, or that an operator has asked for.
    known: Option<ClusterIdentity>,
    /// Until then: the number that each shard was first heard of with.
    incarnations: BTreeMap<ShardId, u32>,
}

impl Identity {
    /// Learns what a replica knows, or says why it is not of this cluster.
    pub fn check_cluster(&mut self, probe: &ProbeResponse) -> Result<(), String> {
        match (&self.known, &probe.cluster) {
            (Some(ours), Some(theirs)) if ours.id != theirs.id => {
                return Err(OTHER_CLUSTER.into());
            }
            (Some(ours), Some(theirs)) if ours.epoch >= theirs.epoch => {}
            (_, Some(theirs)) => self.known = Some(theirs.clone()),
            (_, None) => {}
        }
        Ok(())
    }

    /// Says why a replica is not of the founding that the cluster has for its shard.
    pub fn check_shard(&mut self, shard: ShardId, probe: &ProbeResponse) -> Result<(), String> {
        // Any replica but a leader may have yet to apply the list that its shard has stored.
        let is_current = probe.leading || self.known.is_some();
        let Some(theirs) = probe.incarnation.filter(|_| is_current) else { return Ok(()) };
        let ours = match &self.known {
            Some(known) => known.incarnations.get(shard.0).copied(),
            None => Some(*self.incarnations.entry(shard).or_insert(theirs)),
        };
        (ours == Some(theirs)).then_some(()).ok_or_else(|| {
            format!(
                "it has founded {shard} anew; if the shard's data is lost for good, see `allot \
                 member accept`"
            )
        })
    }

    /// Whether a shard has told which shards are the cluster's.
    pub fn is_known(&self) -> bool {
        self.known.is_some()
    }

    /// What every shard should store, once that is known.
    pub fn wanted(&self, shards: usize) -> Option<ClusterIdentity> {
        self.known.clone().or_else(|| {
            let incarnations: Vec<u32> = (0..shards)
                .map(|it| self.incarnations.get(&ShardId(it)).copied())
                .collect::<Option<_>>()?;
            let bytes: Vec<_> = incarnations.iter().flat_map(|it| it.to_le_bytes()).collect();
            Some(ClusterIdentity { id: xxh3_64(&bytes), epoch: 1, incarnations })
        })
    }

    /// Puts a shard that was founded anew in the place of the lost one, or adds one after the last.
    pub fn accept(&mut self, shard: ShardId, incarnation: u32) {
        self.incarnations.insert(shard, incarnation);
        if let Some(known) = &mut self.known
            && known.incarnations.get(shard.0) != Some(&incarnation)
        {
            known.incarnations.resize(known.incarnations.len().max(shard.0 + 1), 0);
            known.incarnations[shard.0] = incarnation;
            known.epoch += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Identity {
        fn check(&mut self, shard: ShardId, probe: &ProbeResponse) -> Result<(), String> {
            self.check_cluster(probe).and_then(|()| self.check_shard(shard, probe))
        }
    }

    #[test]
    fn what_a_shard_has_stored_outweighs_what_was_heard_first() {
        let stored = ClusterIdentity { id: 7, epoch: 1, incarnations: vec![10, 11] };
        let real =
            ProbeResponse { incarnation: Some(10), cluster: Some(stored), ..Default::default() };
        let empty = ProbeResponse { incarnation: Some(99), leading: true, ..Default::default() };
        let mut identity = Identity::default();
        assert_eq!(identity.check(ShardId(1), &empty), Ok(()));
        let behind = ProbeResponse { cluster: None, ..real.clone() };
        assert_eq!((identity.check(ShardId(0), &behind), identity.wanted(2)), (Ok(()), None));
        assert_eq!(identity.check(ShardId(0), &real), Ok(()));
        assert!(identity.check(ShardId(1), &empty).is_err());
    }
}
