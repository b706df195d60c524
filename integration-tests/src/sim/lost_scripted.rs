//! Lost shards where they meet moves, marks and tokens, in simulated time.

use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::*;
use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{
    Freeze, Layout, Move, MoveProgress, MoveStep, Reservation, Reservations, command, outcome,
};
use allot_protocol::{Partition, ShardId};
use allot_router::Router;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tonic::{Code, Status};

use super::lost_shards::found_anew;
use super::node::{Input, boot};
use super::scripted::replicas;
use super::world::{ROUTERS, World, router_name};
use crate::in_process::id_on;
use crate::{BidderBuilder, bidder, event, eventually, micros, query};

/// Three shards of one replica.
struct Cluster(Arc<World>);

fn on(shard: usize, stem: &str) -> String {
    id_on(shard, 3, stem)
}

impl Cluster {
    async fn start() -> Self {
        let cluster = Self(World::with_shape(7, 3, 1));
        cluster.0.calm(Duration::from_millis(1));
        cluster.until_serving().await;
        cluster
    }

    fn router(&self) -> Router {
        self.0.clock.set(self.0.true_time());
        self.0.state().routers[0].clone().unwrap().handle
    }

    fn restart_routers(&self) {
        (0..ROUTERS).for_each(|router| self.0.kill_router(router));
        (0..ROUTERS).for_each(|router| self.0.start_router(router));
    }

    async fn until_serving(&self) {
        let serves =
            async || self.router().status().await.iter().all(|shard| shard.serving).then_some(());
        eventually("every shard serves", serves).await;
    }

    fn address(&self, shard: usize) -> String {
        replicas(&self.0, shard).remove(0)
    }

    /// Founds it anew, behind routers that have never seen it.
    async fn lose(&self, shard: usize) {
        found_anew(&self.0, ShardId(shard));
        self.restart_routers();
        sleep(Duration::from_secs(3)).await;
    }

    async fn accept(&self, shard: usize) -> ShardStatus {
        let request = ChangeMembersRequest { accept: self.address(shard), ..Default::default() };
        self.router().change_members(request).await.unwrap()
    }

    async fn put(&self, update: BidderUpdate) -> Result<PutBiddersResponse, Status> {
        self.router().put_bidders(PutBiddersRequest { bidders: vec![update] }).await
    }

    async fn credit(&self, id: &str, amount: &str) -> Result<(), Status> {
        self.router().put_wallet(PutWalletRequest { id: id.into(), ..Default::default() }).await?;
        let credit = CreditWalletRequest {
            id: id.into(),
            amount_micros: micros(amount),
            key: amount.into(),
            reason: String::new(),
        };
        self.router().credit_wallet(credit).await.map(drop)
    }

    async fn balance(&self, id: &str) -> i64 {
        let found = self.router().get_wallet(GetWalletRequest { id: id.into() }).await.unwrap();
        found.wallet.unwrap().balance_micros
    }

    async fn sell(&self, keyword: &str, times: usize) -> Vec<Placement> {
        let answers = self.router().allocate(vec![query(keyword); times], None).await.unwrap();
        answers.into_iter().flat_map(|answer| answer.into_result().unwrap().placements).collect()
    }

    async fn click(&self, shown: &Placement) -> EventOutcome {
        let events = vec![event(EventKind::Click, &shown.token)];
        self.router().report_events(events, None).await.unwrap()[0].outcome()
    }

    /// As a router would that does nothing else.
    async fn send(&self, shard: usize, kind: command::Kind) -> outcome::Kind {
        let inbox = self.0.state().hosts[&self.address(shard)].process.clone().unwrap().handle;
        let (replies, mut reply) = mpsc::channel(1);
        loop {
            let request = Request::Command(kind.clone().into());
            inbox.send(Input::Request((0, replies.clone()), request)).await.unwrap();
            match reply.recv().await.unwrap().kind {
                Some(Reply::Outcome(outcome)) => return outcome.kind.unwrap(),
                _ => sleep(Duration::from_millis(10)).await,
            }
        }
    }

    async fn step(&self, shard: usize, step: Step) -> Result<MoveProgress, Status> {
        match self.send(shard, command::Kind::MoveStep(MoveStep { kind: Some(step) })).await {
            outcome::Kind::MoveProgress(progress) => Ok(progress),
            outcome::Kind::Rejected(rejection) => Err(rejection.into()),
            other => panic!("a step has no such outcome: {other:?}"),
        }
    }

    /// Plans the move of a wallet's partition from shard 1 to shard 2, and takes so many more of its steps.
    async fn begin_move(&self, wallet: &str, steps: usize) -> Move {
        let before = self.step(0, Step::Ask(true)).await.unwrap().layout.unwrap();
        let mut after = Layout { last_moves: vec![0, 1, 1], ..before.at_epoch(1) };
        let partition = Partition::of_wallet(wallet).0;
        after.owners[usize::from(partition)] = 2;
        let (partitions, before, after) = (vec![partition.into()], Some(before), Some(after));
        let the_move = Move { from: 1, to: 2, partitions, before, after, bidders: Vec::new() };
        self.step(0, Step::Plan(the_move.clone())).await.unwrap();
        if steps > 0 {
            self.step(1, Step::Announce(the_move.clone())).await.unwrap();
            let frozen =
                self.step(1, Step::Freeze(Freeze { epoch: 1, ..Default::default() })).await;
            if steps > 1 {
                self.step(2, Step::Load(frozen.unwrap().part.unwrap())).await.unwrap();
            }
        }
        the_move
    }
}

#[tokio::test(start_paused = true)]
async fn a_frozen_wallet_outlives_the_loss_of_shard_0_while_its_new_owner_is_down() {
    let (cluster, wallet, other) = (Cluster::start().await, on(1, "rich"), on(0, "other"));
    let joining = bidder(&on(1, "a"), "1");
    cluster.credit(&wallet, "5000").await.unwrap();
    cluster.put(joining.clone()).await.unwrap();
    cluster.begin_move(&wallet, 1).await;
    cluster.0.crash(&cluster.address(2));
    cluster.lose(0).await;

    let accepted = cluster.accept(0).await;
    assert!(
        !accepted.serving && accepted.trouble.contains("shard 2 has no leader"),
        "{accepted:?}"
    );
    assert_eq!(cluster.credit(&other, "1").await.unwrap_err().code(), Code::Unavailable);

    boot(&cluster.0, &cluster.address(2));
    cluster.until_serving().await;
    cluster.credit(&other, "1").await.unwrap();
    cluster.put(joining.in_wallet(&other)).await.unwrap();
    assert_eq!(cluster.balance(&wallet).await, micros("5000"));
}

#[tokio::test(start_paused = true)]
async fn the_one_whole_copy_of_a_wallet_is_kept_whichever_shard_of_its_move_is_lost() {
    for (steps, lost) in [(1, 2), (2, 2), (2, 1), (2, 0)] {
        let (cluster, wallet) = (Cluster::start().await, on(1, "rich"));
        cluster.credit(&wallet, "5000").await.unwrap();
        cluster.put(bidder("a", "3").bids("a", "1").in_wallet(&wallet)).await.unwrap();
        cluster.begin_move(&wallet, steps).await;
        cluster.lose(lost).await;
        assert!(cluster.accept(lost).await.serving);
        assert_eq!(
            (cluster.sell("a", 5).await.len(), cluster.balance(&wallet).await),
            (3, micros("4997"))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_router_cannot_go_on_with_a_move_that_only_the_lost_shard_knew_of() {
    let (cluster, wallet) = (Cluster::start().await, on(1, "rich"));
    cluster.credit(&wallet, "5000").await.unwrap();
    let the_move = cluster.begin_move(&wallet, 0).await;
    cluster.lose(0).await;
    cluster.accept(0).await;
    assert_eq!(cluster.step(1, Step::Announce(the_move.clone())).await.unwrap().moves, []);
    cluster.step(1, Step::Learn(the_move.after.unwrap())).await.unwrap();
    assert_eq!(cluster.balance(&wallet).await, micros("5000"));
}

#[tokio::test(start_paused = true)]
async fn an_edit_that_waits_for_a_lost_shard_does_not_create_its_bidder_twice() {
    let (cluster, id, wallet) = (Cluster::start().await, on(1, "a"), on(0, "w"));
    cluster.credit(&wallet, "100").await.unwrap();
    let update = bidder(&id, "3").bids("a", "1");
    cluster.put(update.clone().in_wallet(&wallet)).await.unwrap();
    assert_eq!(cluster.sell("a", 2).await.len(), 2);
    cluster.lose(1).await;
    let (put, _) = tokio::join!(cluster.put(update), cluster.accept(1));
    assert_eq!(put.unwrap(), PutBiddersResponse { created: 0, updated: 1 });
    assert_eq!(cluster.sell("a", 5).await.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_new_router_gives_an_empty_twin_nothing_however_late_it_hears_from_the_others() {
    let (cluster, id, wallet) = (Cluster::start().await, on(1, "a"), on(1, "w"));
    cluster.put(bidder(&id, "9").bids("a", "1").billed_on(Billing::Click)).await.unwrap();
    let shown = cluster.sell("a", 1).await.remove(0);
    let others = [0, 2].map(|shard| (router_name(0), cluster.address(shard)));
    cluster.0.state().blocked.extend(others);
    cluster.lose(1).await;
    assert_eq!(cluster.credit(&wallet, "1").await.unwrap_err().code(), Code::Unavailable);
    assert_eq!(cluster.click(&shown).await, EventOutcome::Retry);
    assert!(cluster.router().status().await[1].trouble.contains("is empty"));
}

#[tokio::test(start_paused = true)]
async fn a_bidder_that_is_made_again_after_a_loss_takes_its_new_clicks_and_none_of_the_old() {
    let (cluster, id, wallet) = (Cluster::start().await, on(1, "a"), on(0, "w"));
    let per_click = |id: &str| bidder(id, "9").bids(id, "1").billed_on(Billing::Click);
    cluster.credit(&wallet, "100").await.unwrap();
    // This takes shard 1's key to shard 0.
    cluster.put(per_click(&on(1, "b"))).await.unwrap();
    cluster.put(per_click(&on(1, "b")).in_wallet(&wallet)).await.unwrap();
    cluster.put(per_click(&id)).await.unwrap();
    let old = cluster.sell(&id, 1).await.remove(0);
    assert_eq!(cluster.click(&old).await, EventOutcome::Billed);

    cluster.lose(1).await;
    cluster.accept(1).await;
    cluster.put(per_click(&id)).await.unwrap();
    cluster.put(per_click(&id).in_wallet(&wallet)).await.unwrap();
    let new = cluster.sell(&id, 1).await.remove(0);
    assert_eq!(
        [cluster.click(&old).await, cluster.click(&new).await],
        [EventOutcome::Invalid, EventOutcome::Billed]
    );
}

#[tokio::test(start_paused = true)]
async fn a_token_from_before_a_join_is_billed_while_the_shard_of_its_bidders_id_is_down() {
    let (cluster, id, wallet) = (Cluster::start().await, on(1, "a"), on(2, "w"));
    cluster.credit(&wallet, "100").await.unwrap();
    let update = bidder(&id, "9").bids("a", "1").billed_on(Billing::Click);
    cluster.put(update.clone()).await.unwrap();
    let shown = cluster.sell("a", 1).await.remove(0);
    cluster.put(update.in_wallet(&wallet)).await.unwrap();
    cluster.0.crash(&cluster.address(1));
    sleep(Duration::from_millis(50)).await;
    assert_eq!(cluster.click(&shown).await, EventOutcome::Billed);
}

#[tokio::test(start_paused = true)]
async fn an_id_that_was_only_reserved_does_not_exist_and_can_be_created_anywhere_once() {
    for wallet in [on(0, "w"), on(2, "w"), String::new()] {
        let (cluster, id) = (Cluster::start().await, on(1, "a"));
        for shard in [0, 2] {
            cluster.credit(&on(shard, "w"), "100").await.unwrap();
        }
        let reservations = vec![Reservation { bidder_id: id.clone(), wallet: on(2, "w") }];
        cluster.send(1, command::Kind::Reserve(Reservations { reservations })).await;
        if wallet.is_empty() {
            let found = cluster.router().get_bidder(GetBidderRequest { id: id.clone() }).await;
            assert_eq!(found.unwrap_err().code(), Code::NotFound);
        }
        let update = bidder(&id, "3").bids("a", "1").in_wallet(&wallet);
        assert_eq!(cluster.put(update.clone()).await.unwrap().created, 1);
        assert_eq!(cluster.put(update).await.unwrap().updated, 1);
        assert_eq!(cluster.sell("a", 5).await.len(), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn a_join_from_a_shard_whose_clocks_are_ahead_is_refused_and_refills_no_budget() {
    let (cluster, id, wallet) = (Cluster::start().await, on(1, "a"), on(2, "w"));
    cluster.credit(&wallet, "100").await.unwrap();
    cluster.put(bidder(&id, "1")).await.unwrap();
    cluster.put(bidder(&on(2, "other"), "3").bids("other", "1")).await.unwrap();
    assert_eq!(cluster.sell("other", 5).await.len(), 3);
    let ahead = cluster.address(1);
    cluster.0.state().hosts.get_mut(&ahead).unwrap().clock_error = 3 * 24 * 3600;
    sleep(Duration::from_secs(1)).await;

    let refusal = cluster.put(bidder(&id, "1").in_wallet(&wallet)).await.unwrap_err();
    assert!(refusal.message().contains("allot clock repair"), "{refusal}");
    // A move that was planned before the clocks went wrong is cancelled.
    cluster.credit(&on(1, "w"), "7").await.unwrap();
    cluster.begin_move(&on(1, "w"), 1).await;
    assert_eq!(
        (cluster.balance(&on(1, "w")).await, cluster.sell("other", 5).await.len()),
        (micros("7"), 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_restored_cluster_still_tells_a_lost_bidders_tokens_from_those_of_its_successor() {
    let (cluster, id) = (Cluster::start().await, on(0, "a"));
    let update = bidder(&id, "9").bids("a", "1").billed_on(Billing::Click);
    // This takes shard 0's key to shard 1, and so into the backup.
    cluster.credit(&on(1, "w"), "1").await.unwrap();
    cluster.put(bidder(&on(0, "b"), "1")).await.unwrap();
    cluster.put(bidder(&on(0, "b"), "1").in_wallet(&on(1, "w"))).await.unwrap();
    cluster.put(update.clone()).await.unwrap();
    let old = cluster.sell("a", 1).await.remove(0);
    cluster.lose(0).await;
    cluster.accept(0).await;
    let backup = super::backups::take(cluster.router()).await.unwrap();
    cluster.put(update.clone()).await.unwrap();
    let new = cluster.sell("a", 1).await.remove(0);

    let restored = Cluster(World::with_shape(8, 2, 1));
    restored.0.state().epoch = cluster.0.true_time();
    restored.router().restore(backup).await.unwrap();
    restored.put(update).await.unwrap();
    assert_eq!(restored.click(&old).await, EventOutcome::Invalid);
    assert_eq!(restored.click(&new).await, EventOutcome::Billed);
}
