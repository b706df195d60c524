//! From two shards to three and back, each time losing a leader that has partitions left to give.

use std::ops::Range;
use std::process::{Child, Stdio};

use allot_api::v1::{ReplicaRole, ShardStatus};
use allot_testkit::audit::{Load, Violation};
use allot_testkit::eventually;

use crate::compose::{Compose, SHARDS, THIRD_SHARD, docker};
use crate::scenarios::ANSWERS;

struct Change {
    file: &'static str,
    /// The shards that gain partitions.
    takers: Range<u32>,
    /// How many those own between them, once the move has begun and until it is done.
    midway: Range<u32>,
    /// How many each shard owns in the end, fewest first.
    outcome: &'static [u32],
}

const GROW: Change = Change {
    file: "cluster.third-shard.toml",
    takers: 2..3,
    midway: 1..341,
    outcome: &[341, 341, 342],
};
const SHRINK: Change =
    Change { file: "cluster.toml", takers: 0..2, midway: 684..1024, outcome: &[512, 512] };

pub async fn there_and_back(cluster: &Compose, load: &Load) -> Result<(), Violation> {
    cluster.start_third_shard();
    cluster.until_ready(&THIRD_SHARD).await;
    let killed = GROW.make_losing_a_leader(cluster).await;
    cluster.each("start", &[killed]);
    cluster.until_whole().await;
    load.flow(ANSWERS).await?;

    SHRINK.make_losing_a_leader(cluster).await;
    cluster.wipe(&THIRD_SHARD);
    Ok(())
}

impl Change {
    /// Gives the service that it has killed, which is still down.
    async fn make_losing_a_leader(&self, cluster: &Compose) -> &'static str {
        let replicas = [SHARDS.as_flattened(), &THIRD_SHARD].concat();
        let (router, containers) = (&cluster.routers[0], cluster.containers(&replicas));
        let mut command = Resharding::start(cluster, self.file);

        let leader = eventually("some partitions have moved", async || {
            let shards = router.status().await;
            let has_begun = self.taken(&shards) >= self.midway.start;
            let givers = shards.into_iter().filter(|it| !self.takers.contains(&it.shard));
            let giver = givers.max_by_key(|it| it.partitions);
            // A shard that is drained is no longer listed.
            assert!(giver.is_some() || !has_begun, "the move ended before it was seen");
            giver.map(|it| it.leader).filter(|leader| has_begun && !leader.is_empty())
        })
        .await;
        let at = replicas.iter().position(|it| leader.starts_with(*it)).expect("a replica leads");

        // `docker kill` may return only after the election, so the status is read meanwhile.
        let container = containers[at].clone();
        let kill = tokio::task::spawn_blocking(move || docker(["kill", container.as_str()]));
        let taken = eventually("the leader is gone", async || {
            let shards = router.status().await;
            let mut listed = shards.iter().flat_map(|shard| &shard.replicas);
            let answers =
                listed.any(|it| it.address == leader && it.role() != ReplicaRole::Unreachable);
            (!shards.is_empty() && !answers).then(|| self.taken(&shards))
        })
        .await;
        kill.await.expect("the leader is killed");
        println!("{leader} was killed with {taken} partitions on shards {:?}", self.takers);
        assert!(self.midway.contains(&taken), "the kill must come within {:?}", self.midway);

        eventually("`allot reshard` succeeds", async || {
            let status = command.0.try_wait().expect("it can be waited for")?;
            if !status.success() {
                command = Resharding::start(cluster, self.file);
            }
            status.success().then_some(())
        })
        .await;
        for router in &cluster.routers {
            eventually("each shard owns its share", async || {
                let mut owned: Vec<_> =
                    router.status().await.iter().map(|shard| shard.partitions).collect();
                owned.sort_unstable();
                (owned == self.outcome).then_some(())
            })
            .await;
        }
        replicas[at]
    }

    fn taken(&self, shards: &[ShardStatus]) -> u32 {
        shards.iter().filter(|it| self.takers.contains(&it.shard)).map(|it| it.partitions).sum()
    }
}

/// A run of `allot reshard`, which is killed when this is dropped.
struct Resharding(Child);

impl Resharding {
    fn start(cluster: &Compose, file: &str) -> Self {
        let mut allot = cluster.operator();
        allot.args(["reshard", "--cluster"]).arg(cluster.deploy.join(file)).stdout(Stdio::null());
        Self(allot.spawn().expect("the command starts"))
    }
}

impl Drop for Resharding {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
