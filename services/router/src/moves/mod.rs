//! How a router follows the layout while partitions move. `finish` carries a move out, and the
//! ledger's `apply/moves` describes its steps.

mod finish;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use allot_protocol::ShardId;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::{Layout, MoveStep, Ownership, command, move_step, read};
use tokio::time::{Instant, sleep};

use crate::cluster::Cluster;
use crate::link::RETRY_PAUSE;
use crate::lock::lock;

/// Whether a shard's reply is from after all the moves that it has in a layout. One from before, as a
/// leader gives that has been replaced, would lack bidders or have them twice.
pub fn is_current(layout: &Layout, shard: ShardId, ownership: Option<&Ownership>) -> bool {
    ownership.map_or(0, |it| it.last_move) >= layout.last_move(shard)
}

/// Whether a shard's reply has just the bidders that it has under a layout.
pub fn is_settled(layout: &Layout, shard: ShardId, ownership: Option<&Ownership>) -> bool {
    let is_frozen = ownership
        .and_then(|told| told.under_way.as_ref())
        .is_some_and(|under_way| under_way.frozen);
    !is_frozen && ownership.map_or(0, |told| told.last_move) == layout.last_move(shard)
}

fn request(step: move_step::Kind) -> Request {
    Request::Command(command::Kind::MoveStep(MoveStep { kind: Some(step) }).into())
}

#[derive(Default)]
pub struct KnownMoves(Mutex<Known>);

#[derive(Default)]
struct Known {
    /// The epoch of the last move that its old owner has told of, and that shard.
    announced: (u64, usize),
    /// How many rounds have charges yet to send, by the last move that they knew of.
    uncharged: BTreeMap<u64, usize>,
    /// The last move that this router watches, to finish it if nobody else does.
    watched: u64,
    /// By shard: the last layout that it was sent, and when.
    taught: BTreeMap<ShardId, (u64, Instant)>,
    /// The last move that a shard refused to go on with, and what to tell an operator.
    stuck: (u64, String),
}

impl KnownMoves {
    /// The last move that all of this router's uncharged auctions knew of.
    pub fn heeded(&self) -> u64 {
        let known = lock(&self.0);
        known.uncharged.keys().next().copied().unwrap_or(known.announced.0)
    }
}

/// Holds back the freeze of a move that a round did not know of. Keep it until the charges are sent.
pub struct Uncharged(Arc<Cluster>, u64);

impl Drop for Uncharged {
    fn drop(&mut self) {
        let uncharged = &mut lock(&self.0.moves.0).uncharged;
        match uncharged.get_mut(&self.1) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(uncharged.remove(&self.1)),
        }
    }
}

impl Cluster {
    /// Takes in what a shard says of the layout, and sends it the newest if it has missed that.
    pub fn compare_layout(self: &Arc<Self>, shard: ShardId, ownership: Option<&Ownership>) {
        if let Some(layout) = ownership.and_then(|it| it.layout.as_ref()) {
            self.shared.learn(layout, true);
        }
        if let Some(layout) =
            self.layout().filter(|it| it.epoch > ownership.map_or(0, |it| it.epoch))
        {
            let taught = &mut lock(&self.moves.0).taught;
            let is_recent =
                |it: &(u64, Instant)| it.0 == layout.epoch && it.1.elapsed() < 20 * RETRY_PAUSE;
            if !taught.get(&shard).is_some_and(is_recent) {
                taught.insert(shard, (layout.epoch, Instant::now()));
                self.link(shard).send(request(move_step::Kind::Learn(Layout::clone(&layout))), &[]);
            }
        }
        let under_way = ownership.and_then(|it| it.under_way.as_ref());
        let epoch = under_way.map_or(ownership.map_or(0, |it| it.planned_move), |it| it.epoch);
        if epoch > 0 {
            let known = &mut *lock(&self.moves.0);
            if under_way.is_some_and(|it| it.from as usize == shard.0) {
                known.announced = known.announced.max((epoch, shard.0));
            }
            if known.watched < epoch {
                known.watched = epoch;
                self.spawn(Arc::clone(self).watch_move(shard, epoch));
            }
        }
    }

    /// Lets a round run its auctions, unless its scores are from before a move that is known by now.
    /// `moves` has for each shard the last that its reply told of, if it replied.
    pub fn begin_auctions(self: &Arc<Self>, moves: &[Option<u64>]) -> Option<Uncharged> {
        let known = &mut *lock(&self.moves.0);
        let (epoch, shard) = known.announced;
        moves.get(shard).copied().flatten().is_none_or(|told| told >= epoch).then(|| {
            *known.uncharged.entry(epoch).or_default() += 1;
            Uncharged(Arc::clone(self), epoch)
        })
    }

    /// What is wrong with the move of some epoch, if one of its shards refuses to go on with it.
    pub fn stuck_move(&self, epoch: u64) -> Option<String> {
        let is_open = self.layout().is_none_or(|layout| layout.epoch < epoch);
        let (stuck, cause) = &lock(&self.moves.0).stuck;
        (is_open && *stuck == epoch).then(|| cause.clone())
    }

    /// For a call that has waited too long for a move.
    pub fn unfinished_move(&self) -> String {
        let next = self.layout().map_or(0, |layout| layout.epoch) + 1;
        self.stuck_move(next)
            .unwrap_or_else(|| "a move between shards has not finished; see `allot status`".into())
    }

    /// Call before asking again, after a shard has said that something is not its own.
    pub async fn catch_up_with(self: &Arc<Self>, shard: ShardId, limits: (Duration, Instant)) {
        self.read(shard, read::Kind::Layout(true), limits).await.ok();
        sleep(RETRY_PAUSE).await;
    }
}
