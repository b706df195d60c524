//! Runs the production shard node as a task.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use allot_protocol::pb::{
    BootstrapConfig, Layout, ProbeResponse, SessionResponse, TokenKey, session_request,
};
use allot_replica::{Config, Delivery, Fault, Snapshot, TICK};
use allot_shard::{Effect, Node};
use futures::FutureExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;

use super::disk::{POWER_CUT, SimDisk};
use super::world::{Process, World};
use super::{founding, holdings, network};
use crate::audit::Violation;

/// Time passes only while every task waits, so a node that never does would hang the run.
const MOST_TURNS_WITHOUT_REST: u32 = 10_000;

/// What a step of indexing or scoring takes on a slow machine.
const STEP: Duration = Duration::from_nanos(5);

pub type Caller = (u64, mpsc::Sender<SessionResponse>);

#[allow(clippy::large_enum_variant, reason = "most are requests")]
pub enum Input {
    Raft(Delivery),
    Request(Caller, session_request::Kind),
    Probe(oneshot::Sender<ProbeResponse>),
    /// Asks for a checkpoint that has reached this index. `None` means that it has been hurried.
    Export(u64, oneshot::Sender<Option<Snapshot>>),
}

/// Starts a host's replica from its disk, unless it runs.
pub fn boot(world: &Arc<World>, address: &str) {
    let state = &mut *world.state();
    let Some(host) = state
        .hosts
        .get_mut(address)
        .filter(|host| host.process.is_none() && !state.removed.contains(&host.shard))
    else {
        return;
    };
    // raft-rs draws its timeout from an unseeded source, so it is given no choice.
    let usual = Config::for_round_trip(world.dialer.round_trip);
    let timeout = state.random.usize(usual.quorum_ticks..2 * usual.quorum_ticks);
    let log_bytes = [2 << 10, 16 << 10, 1 << 20][state.random.usize(..3)];
    let config = Config { election_ticks: timeout..timeout + 1, log_bytes, ..usual };
    let file =
        if host.shard.0 < world.file.shards().len() { &world.file } else { &world.grown_file };
    let bootstrap = BootstrapConfig {
        layout: Some(Layout::founding(host.shard, file.shards().map(|it| it.1))),
        keys: vec![TokenKey::from_random(std::array::from_fn(|_| state.random.u8(..)))],
    };

    let (handle, inbox) = mpsc::channel(4096);
    let life = CancellationToken::new();
    host.process = Some(Process { handle, life: life.clone() });
    let (world, address) = (Arc::clone(world), address.to_owned());
    let first_tick = Instant::now() + TICK.mul_f64(state.random.f64());
    tokio::spawn(async move {
        let running = async {
            founding::settle(&world, &address).await;
            let (id, disk) = {
                let host = &world.state().hosts[&address];
                (host.identity.id, host.disk.clone())
            };
            let node = Node::start(id, config, bootstrap, disk.open())?;
            run(&world, &address, (node, disk), inbox, first_tick).await
        };
        let stopped: Result<Result<(), Fault>, _> = tokio::select! {
            biased;
            () = life.cancelled() => return,
            stopped = AssertUnwindSafe(running).catch_unwind() => stopped,
        };
        world.crash(&address);
        let cause = match stopped {
            Ok(Err(fault)) if !fault.to_string().contains(POWER_CUT) => fault.to_string(),
            Ok(_) => return,
            Err(_) => "it panicked".into(),
        };
        world.fail(Violation::Stopped { cause: format!("{address}: {cause}") });
    });
}

async fn run(
    world: &Arc<World>,
    address: &str,
    (mut node, disk): (Node<SimDisk, Caller>, SimDisk),
    mut inbox: mpsc::Receiver<Input>,
    mut next_tick: Instant,
) -> Result<(), Fault> {
    let (mut inputs, mut checked, mut turns) = (Vec::new(), 0, 0);
    let (mut busy, mut snapshot, mut signature) = (Duration::ZERO, None, None);
    let founding = world.state().hosts[address].founding;
    loop {
        turns += 1;
        assert!(turns < MOST_TURNS_WITHOUT_REST, "it never runs out of work");
        if !node.has_work() {
            timeout_at(next_tick, inbox.recv_many(&mut inputs, 256)).await.ok();
            turns = 0;
        } else {
            inputs.extend(std::iter::from_fn(|| inbox.try_recv().ok()).take(256));
        }
        let paused_until = world.state().hosts[address].paused_until;
        if paused_until > Instant::now() {
            sleep_until(paused_until).await;
        }
        let time = world.true_time();
        node.set_clock(time + world.state().hosts[address].clock_error, false);
        let is_loading = Instant::now() < world.state().hosts[address].loading_until;
        for input in inputs.drain(..) {
            take(input, (&mut node, &disk), is_loading, &mut snapshot)?;
        }
        if Instant::now() >= next_tick {
            node.tick();
            next_tick = Instant::now() + TICK;
        }
        let act = |effect: Effect<Caller>| match effect {
            Effect::Send(message) => network::send(world, address, message),
            Effect::Reply((id, replies), reply, applied_index) => {
                drop(replies.try_send(SessionResponse { id, kind: Some(reply), applied_index }))
            }
        };
        node.dispatch(act)?;
        // Syncs and work take time, in which the replica does nothing else. What they make leaves
        // afterwards.
        let mut effects = Vec::new();
        node.persist(|effect| effects.push(effect))?;
        if signature.replace(holdings::signature(node.ledger())) != signature {
            world.state().holdings.observe(founding, node.replica().applied().index, node.ledger());
        }
        let synced = disk.take_time();
        if !synced.is_zero() {
            sleep(synced).await;
            turns = 0;
        }
        effects.drain(..).for_each(act);
        let before = node.steps();
        node.work(|effect| effects.push(effect));
        busy += STEP * (node.steps() - before) as u32;
        if busy >= Duration::from_millis(1) {
            sleep(std::mem::take(&mut busy)).await;
            turns = 0;
        }
        effects.into_iter().for_each(act);

        let state = &mut *world.state();
        let host = state.hosts.get_mut(address).expect("a replica that runs has a host");
        host.leads = node.is_serving();
        let meta = node.replica().meta();
        if std::mem::replace(&mut checked, meta.index) != meta.index
            && *state.checksums.entry((founding, meta.index)).or_insert(meta.checksum)
                != meta.checksum
        {
            state.violation.get_or_insert(Violation::ReplicasDiffer {
                shard: host.shard.0 as u32,
                index: meta.index,
            });
        }
    }
}

/// While the replica `is_loading`, a snapshot waits in `snapshot` for the entries that follow it.
fn take(
    input: Input,
    (node, disk): (&mut Node<SimDisk, Caller>, &SimDisk),
    is_loading: bool,
    snapshot: &mut Option<Delivery>,
) -> Result<(), Fault> {
    match input {
        Input::Raft(it @ Delivery::Snapshot(..)) if is_loading => *snapshot = Some(it),
        Input::Raft(delivery) => {
            let is_heartbeat = matches!(&delivery, Delivery::Message(it) if it.health.is_some());
            let loaded = snapshot.take_if(|_| !is_loading || !is_heartbeat);
            loaded.into_iter().chain([delivery]).try_for_each(|it| node.step(it))?;
        }
        Input::Request(caller, request) => node.request(caller, request),
        Input::Probe(reply) => drop(reply.send(node.probe())),
        Input::Export(least_index, reply) => {
            let has_reached = node.replica().meta().index >= least_index;
            if !has_reached {
                node.checkpoint();
            }
            reply.send(has_reached.then(|| disk.export())).ok();
        }
    }
    Ok(())
}
