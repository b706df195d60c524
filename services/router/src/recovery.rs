//! Makes a cluster whole again, after an empty shard has been accepted in place of a lost one.
//!
//! The lost shard may have been alone in knowing of a move, a layout or a mark, and a slow router may
//! still act on what it said. So the new shard owns nothing until these steps are done:
//!
//! 1. Every shard is *fenced* at an epoch beyond any that the lost one can have known. From then on it
//!    takes no step of an earlier move, so what it says of its moves stays true.
//! 2. The newest layout that any of them has, with the move that follows it if its new owner has the whole
//!    copy, is given that epoch. Shard 0 takes the first such layout, and the others learn it from there.
//!    That ends every move: a shard forgets or keeps its copy as the layout says.
//! 3. Every shard gets the marks of the bidders that are left.
//! 4. The new shard gets the settings and the keys, and opens.
//!
//! Each step is safe to repeat, and every router that finds such a shard takes them.

use std::sync::Arc;
use std::time::Duration;

use allot_protocol::ShardId;
use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{
    Join, Layout, MoveProgress, MoveStep, Outcome, Read, Rejection, WalletMarks, command, outcome,
    read,
};
use futures::future::try_join_all;
use tokio::time::sleep;
use tonic::{Code, Status};

use crate::cluster::Cluster;
use crate::lock::lock;
use crate::moves::is_settled;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

fn step(step: Step) -> command::Kind {
    command::Kind::MoveStep(MoveStep { kind: Some(step) })
}

/// A shard that is recovering has only the layout of its own founding.
fn newest_layout(shards: &[MoveProgress]) -> Layout {
    let rank = |shard: &&MoveProgress| {
        (shard.layout.as_ref().map(|layout| layout.epoch), !shard.is_recovering)
    };
    shards.iter().max_by_key(rank).and_then(|shard| shard.layout.clone()).unwrap_or_default()
}

/// The layout that ends all the moves which fenced shards know of.
fn settled_layout(shards: &[MoveProgress], fence: u64) -> Layout {
    let newest = newest_layout(shards);
    if newest.epoch >= fence {
        return newest;
    }
    // The old owner may be the shard that is lost, and then this copy is the only one.
    let loaded = (0..).zip(shards).filter(|(_, shard)| shard.loaded).flat_map(|(number, shard)| {
        shard.moves.iter().filter(move |the_move| the_move.to == number)
    });
    let mut next = loaded.filter(|the_move| the_move.epoch() == newest.epoch + 1);
    next.next().and_then(|the_move| the_move.after.as_ref()).unwrap_or(&newest).at_epoch(fence)
}

impl Cluster {
    pub async fn recover_when_needed(self: Arc<Self>) {
        let mut logged = String::new();
        loop {
            self.shared.needs_recovery.notified().await;
            if !self.links().any(|link| link.is_recovering()) {
                continue;
            }
            if let Err(failure) = self.recover().await
                && failure.code() != Code::Aborted
                && std::mem::replace(&mut logged, failure.message().into()) != failure.message()
            {
                tracing::warn!("a lost shard cannot be recovered yet: {logged}");
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Fails as `Aborted` if a move came between its steps. If no shard is waiting, it only repairs the marks.
    pub async fn recover(self: &Arc<Self>) -> Result<(), Status> {
        let steps = async {
            // No shard is fenced while another is down, since moves would wait for as long.
            let shards = self.ask_every_shard(step(Step::Ask(true))).await?;
            let layout = self.settle_moves(&shards).await?;
            self.repair_marks(&layout).await?;
            self.reopen(shards, layout).await
        };
        let result = steps.await;
        if let Some(failure) =
            result.as_ref().err().filter(|failure| failure.code() != Code::Aborted)
        {
            self.links().for_each(|link| link.note_failed_recovery(failure.message()));
        }
        result
    }

    /// Gives the layout that all shards then have.
    async fn settle_moves(&self, shards: &[MoveProgress]) -> Result<Layout, Status> {
        let mut layout = newest_layout(shards);
        if shards.iter().any(|shard| shard.is_recovering) {
            // So that whoever accepts the next shard, through any router, gives it a higher fence.
            let identity = lock(&self.shared.identity).wanted(shards.len()).unwrap_or_default();
            self.tell(&layout, command::Kind::Identify(identity)).await?;
            let fence = shards.iter().map(|shard| shard.fence).max().unwrap_or(0);
            let fenced = self.ask_every_shard(command::Kind::Fence(fence)).await?;
            let settled = settled_layout(&fenced, fence);
            let first = self.progress_of(ShardId::FIRST, step(Step::Learn(settled))).await?;
            layout =
                first.layout.filter(|layout| layout.epoch >= fence).ok_or_else(Rejection::moved)?;
        }
        self.shared.learn(&layout, true);
        self.tell(&layout, step(Step::Learn(layout.clone()))).await?;
        Ok(layout)
    }

    /// A lost shard takes bidders with it that others have marks of, and marks of bidders that others have.
    async fn repair_marks(self: &Arc<Self>, layout: &Layout) -> Result<(), Status> {
        let reads = layout.shard_ids().map(async |shard| {
            let read = Read { kind: Some(read::Kind::WalletBidders(true)), epoch: layout.epoch };
            let reply = self.link(shard).ask_leader(Request::Read(read)).await;
            let Reply::Read(result) = reply.map_err(Status::unavailable)? else {
                return Err(Status::internal("the shard did not answer a read"));
            };
            self.compare_layout(shard, result.ownership.as_ref());
            let is_settled = is_settled(layout, shard, result.ownership.as_ref());
            let rejection = result.rejection.or((!is_settled).then(Rejection::moved));
            rejection.map_or(Ok(result.located), |rejection| Err(rejection.into()))
        });
        let none = WalletMarks { epoch: layout.epoch, ..WalletMarks::default() };
        let mut marks = vec![none; layout.shards as usize];
        for (shard, bidders) in layout.shard_ids().zip(try_join_all(reads).await?) {
            for bidder in bidders {
                let home = layout.owner_of_bidder(&bidder.id);
                let WalletMarks { bidder_ids, elsewhere, .. } = &mut marks[home.0];
                elsewhere.extend((shard != home).then_some(bidder_ids.len() as u32));
                bidder_ids.push(bidder.id);
            }
        }
        let replacements = layout
            .shard_ids()
            .zip(marks)
            .map(|(shard, marks)| self.outcome_of(shard, command::Kind::MarkWalletBidders(marks)));
        try_join_all(replacements).await.map(drop)
    }

    async fn reopen(&self, shards: Vec<MoveProgress>, layout: Layout) -> Result<(), Status> {
        let settings_version =
            |shard: &MoveProgress| Some(shard.join.as_ref()?.header.as_ref()?.settings?.version);
        let model =
            shards.iter().max_by_key(|shard| (!shard.is_recovering, settings_version(shard)));
        let join = Join {
            layout: Some(layout),
            ..model.and_then(|shard| shard.join.clone()).unwrap_or_default()
        };
        for (shard, _) in (0..).map(ShardId).zip(&shards).filter(|(_, shard)| shard.is_recovering) {
            self.outcome_of(shard, command::Kind::Reopen(join.clone())).await?;
        }
        Ok(())
    }

    /// By shard. It asks those too that only the answers tell of.
    async fn ask_every_shard(&self, kind: command::Kind) -> Result<Vec<MoveProgress>, Status> {
        let (mut answers, mut shards) = (Vec::new(), self.shared.shards());
        while answers.len() < shards {
            let asks =
                (answers.len()..shards).map(|shard| self.progress_of(ShardId(shard), kind.clone()));
            answers.extend(try_join_all(asks).await?);
            shards = newest_layout(&answers).shards as usize;
        }
        Ok(answers)
    }

    async fn tell(&self, layout: &Layout, kind: command::Kind) -> Result<(), Status> {
        try_join_all(layout.shard_ids().map(|shard| self.outcome_of(shard, kind.clone())))
            .await
            .map(drop)
    }

    async fn progress_of(
        &self,
        shard: ShardId,
        kind: command::Kind,
    ) -> Result<MoveProgress, Status> {
        match self.outcome_of(shard, kind).await? {
            Some(outcome::Kind::MoveProgress(progress)) => Ok(progress),
            _ => Err(Status::internal("the shard answered with the outcome of another command")),
        }
    }

    async fn outcome_of(
        &self,
        shard: ShardId,
        kind: command::Kind,
    ) -> Result<Option<outcome::Kind>, Status> {
        match self
            .link(shard)
            .ask_leader(Request::Command(kind.into()))
            .await
            .map_err(Status::unavailable)?
        {
            Reply::Outcome(Outcome { kind: Some(outcome::Kind::Rejected(rejection)) }) => {
                Err(rejection.into())
            }
            Reply::Outcome(outcome) => Ok(outcome.kind),
            _ => Err(Status::internal("the shard did not answer a command")),
        }
    }
}
