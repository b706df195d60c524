//! Spreads the shards' leaders evenly over the machines that their replicas run on.
//!
//! Every router does this, with no word to the others. They see the same and so choose the same.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use allot_protocol::ShardId;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::{MemberChange, ProbeResponse, member_change};
use futures::future::join_all;
use tokio::time::sleep;

use crate::cluster::Cluster;

const LOOK_EVERY: Duration = Duration::from_secs(5);

/// Makes a change only if it was wanted at the last look too, so that a restart is over by then.
pub async fn spread(cluster: Arc<Cluster>) {
    let mut last = None;
    loop {
        sleep(LOOK_EVERY).await;
        let looks = cluster.links().filter(|_| cluster.shared.shards() > 1).map(async |link| {
            let members = link.members();
            let probes = join_all(members.iter().map(|address| link.probe(address))).await;
            probes.into_iter().flatten().collect()
        });
        let wanted = next_change(&join_all(looks).await);
        if let Some((shard, member)) = wanted.filter(|_| wanted == last) {
            tracing::info!(shard = shard.0, member, "moving a leader to a machine with fewer");
            let change = MemberChange { kind: Some(member_change::Kind::Lead(member)) };
            cluster.link(shard).send(Request::Member(change), &[]);
        }
        last = wanted;
    }
}

/// Takes each shard's replicas that answer. Gives a shard and a follower of it, whose machine has at
/// least two leaders fewer than that of its leader.
fn next_change(shards: &[Vec<ProbeResponse>]) -> Option<(ShardId, u64)> {
    let leaders =
        shards.iter().map(|all| all.iter().filter(|it| it.leading).max_by_key(|it| it.term));
    let mut leads = BTreeMap::<&str, usize>::new();
    leaders.clone().flatten().for_each(|leader| *leads.entry(&leader.machine).or_default() += 1);
    let leads = |it: &ProbeResponse| leads.get(&*it.machine).copied().unwrap_or(0);

    let movable = (0..)
        .zip(leaders)
        .filter_map(|(shard, leader)| Some((shard, leader.filter(|it| !it.pinned)?)));
    let changes = movable.flat_map(|(shard, leader): (usize, _)| {
        let is_fit = move |it: &&ProbeResponse| {
            leader.members.iter().any(|member| member.id == it.id && member.voter)
                && it.troubles.is_empty()
                && !(leader.lagging.contains(&it.id)
                    || leader.unheard.contains(&it.id)
                    || leader.differing.contains_key(&it.id))
        };
        shards[shard]
            .iter()
            .filter(is_fit)
            .map(move |it| (leads(leader).saturating_sub(leads(it)), shard, it.id))
    });
    changes.filter(|it| it.0 >= 2).max().map(|(_, shard, member)| (ShardId(shard), member))
}

#[cfg(test)]
mod tests {
    use allot_protocol::pb::Member;

    use super::*;

    /// Each shard has a replica on each of three machines, and the first machine leads them all.
    fn crowded(shards: usize) -> Vec<Vec<ProbeResponse>> {
        let members: Vec<_> =
            (1..=3).map(|id| Member { id, voter: true, ..Member::default() }).collect();
        let replica = |id: u64| ProbeResponse {
            id,
            machine: id.to_string(),
            leading: id == 1,
            members: members.clone(),
            ..ProbeResponse::default()
        };
        vec![(1..=3).map(replica).collect(); shards]
    }

    fn leads_at_rest(mut shards: Vec<Vec<ProbeResponse>>) -> [usize; 3] {
        while let Some((shard, member)) = next_change(&shards) {
            shards[shard.0].iter_mut().for_each(|it| it.leading = it.id == member);
        }
        [0, 1, 2].map(|at| shards.iter().filter(|it| it[at].leading).count())
    }

    #[test]
    fn leaders_end_evenly_spread_but_not_against_an_operator_or_onto_an_unfit_replica() {
        assert_eq!(leads_at_rest(crowded(1)), [1, 0, 0]);
        assert_eq!(leads_at_rest(crowded(6)), [2, 2, 2]);
        let (mut pinned, mut slow) = (crowded(6), crowded(6));
        pinned[..4].iter_mut().for_each(|it| it[0].pinned = true);
        slow.iter_mut().for_each(|it| it[2].troubles.push("its disk is slow".into()));
        assert_eq!((leads_at_rest(pinned), leads_at_rest(slow)), ([4, 1, 1], [3, 3, 0]));
    }
}
