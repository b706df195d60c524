//! The shards' replies to one request for scores, held to one layout and one version of the settings.

use std::sync::Arc;

use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Layout, ScoreReply};
use allot_protocol::{Settings, ShardId};

use super::Retry;
use super::moving::Moving;
use crate::cluster::Cluster;
use crate::deadlines::LONGEST_SILENCE;
use crate::link::Response;
use crate::moves::is_current;

/// Which shards take part in a round.
pub struct Attendance {
    /// The newest that the replies have told of. They all agree with it.
    pub layout: Arc<Layout>,
    /// By shard: the last entry that it had applied, if it takes part.
    pub indexes: Vec<Option<u64>>,
    /// By shard: the last move that it had heard of, if it takes part.
    pub moves: Vec<Option<u64>>,
}

impl Attendance {
    /// Whether a shard that has partitions is missing.
    pub fn is_partial(&self) -> bool {
        self.layout
            .shard_ids()
            .any(|it| self.indexes[it.0].is_none() && self.layout.has_partitions(it))
    }

    pub fn moving(&self, cluster: &Cluster, scores: &[(ShardId, ScoreReply)]) -> Moving {
        let is_down = |it: ShardId| match self.layout.has_partitions(it) {
            true => self.indexes[it.0].is_none(),
            false => cluster.link(it).silence() >= LONGEST_SILENCE,
        };
        let mut moving = Moving::default();
        for under_way in scores.iter().flat_map(|it| &it.1.ownership).flat_map(|it| &it.under_way) {
            let is_open = under_way.epoch > self.layout.epoch;
            moving.add(under_way, is_open && under_way.shards().into_iter().any(is_down));
        }
        moving
    }
}

/// Learns what the replies say of the cluster, and gives those that can be merged.
pub fn check(
    cluster: &Arc<Cluster>,
    (asked_under, settings): (&Layout, &Settings),
    replies: Vec<Option<Response>>,
) -> Result<(Attendance, Vec<(ShardId, ScoreReply)>), Retry> {
    let mut scores = Vec::new();
    for (shard, response) in asked_under.shard_ids().zip(replies) {
        if let Some(Response { reply: Reply::Scores(reply), applied_index }) = response {
            cluster.compare_settings(shard, reply.settings);
            cluster.compare_layout(shard, reply.ownership.as_ref());
            scores.push((shard, reply, applied_index));
        }
    }
    let layout = cluster.layout().ok_or(Retry::NewerLayout)?;
    let is_stale =
        |it: &(ShardId, ScoreReply, u64)| !is_current(&layout, it.0, it.1.ownership.as_ref());
    if layout.epoch != asked_under.epoch {
        let is_new = |it: ShardId| layout.has_partitions(it) != asked_under.has_partitions(it);
        if layout.shards != asked_under.shards
            || layout.shard_ids().any(is_new)
            || scores.iter().any(is_stale)
        {
            return Err(Retry::NewerLayout);
        }
    }
    let has_settings =
        |it: &ScoreReply| it.settings.is_some_and(|it| it.version <= settings.version);
    scores.iter().all(|it| has_settings(&it.1)).then_some(()).ok_or(Retry::NewerSettings)?;
    // What is stale under the layout that it was asked under is from a leader that has been replaced.
    scores.retain(|it| !is_stale(it));

    let [mut indexes, mut moves] = [(); 2].map(|()| vec![None; layout.shards as usize]);
    for (shard, reply, index) in &scores {
        let told = reply
            .ownership
            .as_ref()
            .map(|it| it.under_way.as_ref().map_or(it.epoch, |it| it.epoch));
        (indexes[shard.0], moves[shard.0]) = (Some(*index), Some(told.unwrap_or(0)));
    }
    let scores = scores.into_iter().map(|(shard, reply, _)| (shard, reply)).collect();
    Ok((Attendance { layout, indexes, moves }, scores))
}
