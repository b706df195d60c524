//! What is wrong with a cluster.

use allot_api::v1::GetStatusResponse;

/// All that is wrong, each with whom it is about.
pub fn warnings(status: &GetStatusResponse) -> Vec<String> {
    let mut all = status.warnings.clone();
    all.extend(status.resharding.map(|it| format!("a reshard is unfinished (shards wanted: {}; partitions left to move: {}); if it was interrupted, run `allot reshard` again", it.shards, it.partitions_left)));
    for shard in &status.shards {
        all.extend(shard.warnings.iter().map(|it| format!("shard {}: {it}", shard.shard)));
        for replica in &shard.replicas {
            all.extend(replica.warnings.iter().map(|it| format!("{}: {it}", replica.address)));
        }
    }
    let replicas = status.shards.iter().flat_map(|shard| &shard.replicas);
    let newest = replicas.map(|replica| replica.version).fold(status.version, u32::max);
    let oldest = status.shards.iter().map(|shard| shard.version).filter(|it| *it > 0).min();
    all.extend(oldest.filter(|oldest| *oldest < newest).map(|oldest| {
        format!(
            "the data is of version {oldest}; once all servers run version {newest}, run `allot \
             upgrade finalize`"
        )
    }));
    all
}
