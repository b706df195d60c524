//! Adds or removes the last shard, and moves partitions until all shards have as many.

use std::time::Duration;

use allot_api::v1::{ReshardResponse, ShardReplicas};
use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::{Layout, Move, MoveProgress, Partitions, ProbeResponse, command, read};
use allot_protocol::{MOVE_BYTES, PARTITIONS, ShardId, TIMES_APART_SECONDS};
use futures::future::{join_all, try_join_all};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tonic::Status;

use crate::Router;
use crate::link::OTHER_CLUSTER;
use crate::lock::lock;

/// For a shard of version 2, which does not say how large they are.
const UNMEASURED_PARTITIONS: usize = 4;
const MOST_PARTITIONS: usize = 32;
/// After a move, the cluster is left alone for as long as that took, within these bounds.
const REST: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(500)];
/// Time for idle routers to hear of a new shard, and to connect to it before it has bidders.
const INTRODUCTION: Duration = Duration::from_millis(1500);

fn refuse<T>(cause: String) -> Result<T, Status> {
    Err(Status::failed_precondition(cause))
}

impl Router {
    /// Stops between two moves if `reports` is closed.
    pub async fn reshard(
        &self,
        wanted: Vec<ShardReplicas>,
        reports: &mpsc::Sender<Result<ReshardResponse, Status>>,
    ) -> Result<(), Status> {
        let first = self.cluster.move_step(ShardId::FIRST, Step::Ask(true)).await?;
        let layout = first.layout.unwrap_or_default();
        self.cluster.shared.learn(&layout, false);
        self.check_file(&layout, &wanted).await?;
        if layout.next_move(&wanted, 1).is_some() || !first.moves.is_empty() {
            self.check_shards(&layout).await?;
        }

        let (goal, mut has_begun, mut partitions_moved) = (wanted.len() as u32, false, 0);
        loop {
            let first = self.cluster.move_step(ShardId::FIRST, Step::Ask(true)).await?;
            let layout = first.layout.clone().unwrap_or_default();
            let partitions_left = layout.partitions_to_move(wanted.len()) as u32;
            let report = reports.send(Ok(ReshardResponse { partitions_moved, partitions_left }));
            report.await.map_err(|_| Status::cancelled("the caller has gone"))?;
            // One that is unfinished comes first, whoever planned it.
            let planned = match (first.moves.first(), layout.next_move(&wanted, MOST_PARTITIONS)) {
                (Some(unfinished), _) => Some(unfinished.clone()),
                (None, None) => return self.teach_layout(&layout).await,
                (None, Some(_)) if has_begun && layout.goal != goal => {
                    return refuse(
                        "another reshard, to another number of shards, has taken over".into(),
                    );
                }
                (None, Some(largest)) => {
                    let next = self.fit_move(largest, &layout, &wanted).await?;
                    let after = next.after.clone();
                    let taken = self.plan(next, first, &wanted).await?;
                    has_begun |=
                        taken.layout == after || taken.moves.iter().any(|it| it.after == after);
                    taken.moves.into_iter().next()
                }
            };
            if let Some(the_move) = planned {
                let began = Instant::now();
                let ended = self.cluster.finish_planned_move(&the_move).await?;
                if let Some(cause) = ended.cancelled.filter(|_| the_move.bidders.is_empty()) {
                    return refuse(cause);
                }
                partitions_moved += the_move.partitions.len() as u32;
                sleep(began.elapsed().clamp(REST[0], REST[1])).await;
            }
        }
    }

    /// Cuts a move down to the partitions that fit, of which there is always one.
    async fn fit_move(
        &self,
        mut largest: Move,
        layout: &Layout,
        wanted: &[ShardReplicas],
    ) -> Result<Move, Status> {
        let shards @ [from, to] = largest.shards();
        self.name_removed_shard(&mut largest, layout);
        if largest.partitions.is_empty() {
            return if from == to {
                Ok(largest)
            } else {
                self.check_can_move(shards).await.map(|()| largest)
            };
        }
        let partitions = Partitions { partitions: largest.partitions.clone() };
        let sizes = self.read(from, read::Kind::PartitionBytes(partitions));
        let ((), sizes) = futures::future::try_join(self.check_can_move(shards), sizes).await?;
        let sums = sizes.partition_bytes.iter().scan(0, |sum, bytes| {
            *sum += *bytes as usize;
            Some(*sum)
        });
        let count = match sizes.partition_bytes.is_empty() {
            true => UNMEASURED_PARTITIONS,
            false => sums.take_while(|sum| *sum <= MOVE_BYTES).count().max(1),
        };
        Ok(layout.next_move(wanted, count).unwrap_or(largest))
    }

    /// `first` is what shard 0 has said of itself. Gives what it says afterwards.
    async fn plan(
        &self,
        next: Move,
        first: MoveProgress,
        wanted: &[ShardReplicas],
    ) -> Result<MoveProgress, Status> {
        let adds_shard =
            first.layout.as_ref().is_some_and(|layout| wanted.len() > layout.shards as usize);
        if adds_shard {
            self.prepare_shard(first, wanted).await?;
        }
        let taken = self.cluster.move_step(ShardId::FIRST, Step::Plan(next)).await?;
        if adds_shard {
            self.teach_layout(&taken.layout.clone().unwrap_or_default()).await?;
            sleep(INTRODUCTION).await;
        }
        Ok(taken)
    }

    /// Fills in the incarnation of the shard that a move removes, if it removes one.
    fn name_removed_shard(&self, next: &mut Move, before: &Layout) {
        let after = next.after.as_mut().filter(|it| it.shards < before.shards);
        if let Some(removed) = after.and_then(|it| it.removed.last_mut()) {
            let identity = lock(&self.cluster.shared.identity).wanted(before.shards as usize);
            let incarnations = identity.unwrap_or_default().incarnations;
            removed.incarnation = incarnations.get(removed.shard as usize).copied().unwrap_or(0);
        }
    }

    /// Refuses a list that is not of this cluster's shards, in their order.
    async fn check_file(&self, layout: &Layout, wanted: &[ShardReplicas]) -> Result<(), Status> {
        let (shards, goal) = (layout.shards as usize, wanted.len());
        if !(1..=PARTITIONS).contains(&goal) || wanted.iter().any(|it| it.addresses.is_empty()) {
            return Err(Status::invalid_argument(format!(
                "list 1 to {PARTITIONS} shards, each with its replicas"
            )));
        }
        let mut addresses = wanted.iter().flat_map(|it| &it.addresses);
        addresses
            .try_for_each(|it| allot_net::check_address(it))
            .map_err(Status::invalid_argument)?;
        if goal.abs_diff(shards) > 1 {
            return refuse(format!(
                "the cluster has {shards} shards, and the file lists {goal}; add or remove one at a time"
            ));
        }
        for (shard, listed) in layout.shard_ids().zip(wanted) {
            let link = self.cluster.link(shard);
            let is_known = || listed.addresses.iter().any(|it| link.addresses().contains(it));
            if !is_known() {
                // Its members may have changed since this router last looked.
                self.leader(link).await?;
            }
            if !is_known() {
                let shown = link.addresses().into_iter().map(|it| self.cluster.network.shown(&it));
                let is_later = self
                    .cluster
                    .links()
                    .skip(shard.0 + 1)
                    .any(|it| it.addresses().contains(&listed.addresses[0]));
                let advice = if is_later {
                    "keep the order; only the last shard can be removed"
                } else {
                    "check the file and --endpoint"
                };
                return refuse(format!(
                    "{shard} is at {}, and the file lists none of those for it; {advice}",
                    shown.collect::<Vec<_>>().join(", ")
                ));
            }
        }
        Ok(())
    }

    /// Refuses shards that bidders cannot move between, and finishes the moves that they know of.
    async fn check_shards(&self, layout: &Layout) -> Result<(), Status> {
        let shards = || layout.shard_ids().filter(|it| layout.has_partitions(*it));
        let summaries =
            try_join_all(shards().map(|it| self.read(it, read::Kind::Summary(true)))).await?;
        if summaries.iter().any(|it| it.restore.is_some_and(|restore| !restore.done)) {
            return refuse("the cluster is half restored".into());
        }
        let times = || summaries.iter().map(|it| it.time);
        let apart = times().max().unwrap_or(0) - times().min().unwrap_or(0);
        if apart > TIMES_APART_SECONDS {
            return refuse(format!(
                "the shards' times are {apart} seconds apart; set their clocks right, and see `allot clock repair`"
            ));
        }
        // Before version 3, shard 0 forgot what it had planned if it was lost and founded anew.
        for shard in shards() {
            for unfinished in self.cluster.move_step(shard, Step::Ask(true)).await?.moves {
                self.cluster.finish_planned_move(&unfinished).await?;
            }
            // The last reshard may have stopped just after it added a shard.
            self.cluster.move_step(shard, Step::Learn(layout.clone())).await?;
        }
        Ok(())
    }

    /// Makes the last of the shards one of this cluster, though not yet of its layout.
    async fn prepare_shard(
        &self,
        first: MoveProgress,
        wanted: &[ShardReplicas],
    ) -> Result<(), Status> {
        let shard = ShardId(wanted.len() - 1);
        let link = self.cluster.link(shard);
        link.relist(&wanted[shard.0].addresses);
        let start = |it: Status| match it.message() {
            cause if cause.contains(OTHER_CLUSTER) => Status::failed_precondition(format!(
                "the replicas that are listed for {shard} are of another cluster; check the addresses, or start them on empty folders"
            )),
            cause => {
                Status::unavailable(format!("{cause}; start its replicas with this cluster file"))
            }
        };
        let ProbeResponse { ledger_version, incarnation, .. } =
            self.leader(link).await.map_err(start)?.1;
        let ours = self.leader(self.cluster.link(ShardId::FIRST)).await?.1;
        if ledger_version != ours.ledger_version {
            return refuse(format!(
                "the data of {shard} is of version {ledger_version}, and the cluster's of version {}; finish the upgrade first",
                ours.ledger_version
            ));
        }
        if ours.cluster.is_none() {
            return Err(Status::unavailable("the shards have yet to be recorded as one cluster"));
        }
        self.cluster.move_step(shard, Step::Join(first.join.unwrap_or_default())).await?;
        let identity = {
            let mut identity = lock(&self.cluster.shared.identity);
            identity.accept(shard, incarnation.unwrap_or_default());
            identity.wanted(wanted.len()).unwrap_or_default()
        };
        for shard in (0..=shard.0).rev().map(ShardId) {
            self.command(shard, command::Kind::Identify(identity.clone())).await?;
        }
        Ok(())
    }

    /// So that whichever shards are left tell which there are, to a new router or after a loss.
    async fn teach_layout(&self, layout: &Layout) -> Result<(), Status> {
        let shards = layout.shard_ids().filter(|_| layout.epoch > 0);
        let steps = shards.map(|shard| self.cluster.move_step(shard, Step::Learn(layout.clone())));
        join_all(steps).await.into_iter().try_for_each(|it| it.map(drop))
    }
}
