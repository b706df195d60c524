//! The task that owns the node. It takes whatever has arrived, then syncs once for all of it.
//!
//! It shares a thread with the replica's connections, and blocks them while it syncs. That costs
//! less than waking another thread for every message in and out. Indexing and scoring come in
//! slices, one to a turn, so heartbeats and commits never wait long for them.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use allot_clock::Clock;
use allot_protocol::pb::{BootstrapConfig, ProbeResponse, SessionResponse, session_request};
use allot_replica::{
    Arrival, Delivery, Exporter, Fault, FolderDisk, Outbox, Reservation, Transport,
};
use allot_telemetry::Span;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{spawn_blocking, yield_now};
use tonic::Status;

use crate::node::{Effect, Node};
use crate::status::{Health, StatusReporter};

/// Bounds a turn, so that heartbeats go out on time under load.
const INPUTS_PER_TURN: usize = 256;
/// For this many election timeouts, a replica that was told to stop tries to hand over first.
const WIND_DOWN_TIMEOUTS: usize = 6;

#[allow(clippy::large_enum_variant, reason = "most are requests, which a box would only slow")]
pub enum Input {
    Raft(Delivery, Reservation),
    Request(Caller, session_request::Kind),
    Probe(oneshot::Sender<ProbeResponse>),
    /// Asks for the reader of a checkpoint that has reached this index.
    Export(u64, oneshot::Sender<Result<Exporter, CheckpointBehind>>),
    Tick,
    Stop,
}

/// The next checkpoint has been hurried. Ask again.
pub struct CheckpointBehind;

impl From<Arrival> for Input {
    fn from(Arrival(delivery, memory): Arrival) -> Self {
        Self::Raft(delivery, memory)
    }
}

/// Room for one reply, reserved in advance, so that a slow router never holds up the replica.
pub struct Caller {
    pub id: u64,
    pub room: mpsc::OwnedPermit<Result<SessionResponse, Status>>,
    /// They end with the reply.
    pub spans: Vec<Span>,
    pub memory: Reservation,
}

pub struct Worker {
    pub transport: Arc<Transport<Input>>,
    pub inbox: mpsc::Receiver<Input>,
    pub clock: Clock,
    pub hand_over: bool,
    pub healthy: watch::Sender<Health>,
}

impl Worker {
    /// Runs until it is told to stop, or its folder fails.
    pub async fn run(
        mut self,
        config: allot_replica::Config,
        bootstrap: BootstrapConfig,
    ) -> Result<(), Fault> {
        let identity = self.transport.identity();
        let transport = Arc::clone(&self.transport);
        let stored = spawn_blocking(move || transport.open_disk()).await;
        let stored = stored.map_err(|panic| Fault::Damaged(panic.to_string()))??;
        let (exporter, wind_down) = (stored.0.exporter(), WIND_DOWN_TIMEOUTS * config.quorum_ticks);
        let mut outbox = Outbox::new(self.transport, exporter.clone());
        let mut node: Node<FolderDisk, Caller> =
            Node::start(identity.id, config, bootstrap, stored)?;
        if node.replica().members().is_empty() {
            tracing::warn!(
                "this replica is not a member yet: run `allot member add` or `allot member replace`"
            );
        }

        let mut inputs = Vec::new();
        let mut ticks_left = None;
        let mut status = StatusReporter::new(&identity, self.healthy);
        loop {
            if node.has_work() {
                yield_now().await;
            } else if self.inbox.recv_many(&mut inputs, INPUTS_PER_TURN).await == 0 {
                return Ok(());
            }
            let more = std::iter::from_fn(|| self.inbox.try_recv().ok());
            inputs.extend(more.take(INPUTS_PER_TURN - inputs.len()));

            node.set_clock(self.clock.now(), self.clock.is_manual());
            let mut ticked = false;
            for input in inputs.drain(..) {
                match input {
                    Input::Raft(delivery, _memory) => node.step(delivery)?,
                    Input::Request(caller, request) => node.request(caller, request),
                    Input::Probe(reply) => drop(reply.send(node.probe())),
                    Input::Export(least_index, reply) => {
                        let reached = node.replica().meta().index >= least_index;
                        if !reached {
                            node.checkpoint();
                        }
                        reply.send(reached.then(|| exporter.clone()).ok_or(CheckpointBehind)).ok();
                    }
                    Input::Tick => ticked = true,
                    Input::Stop => ticks_left = Some(if self.hand_over { wind_down } else { 0 }),
                }
            }
            // However many piled up in a stall, one is delivered, or it would start an election.
            if ticked {
                node.tick();
                ticks_left = ticks_left.map(|left: usize| left.saturating_sub(1));
            }
            let done = ticks_left.is_some_and(|left| node.wind_down() || left == 0);
            // What is ready to be sent leaves before anything that takes a while.
            let unsent = AtomicBool::new(false);
            let mut act = |effect| {
                unsent.store(true, Relaxed);
                act(effect, &mut outbox);
            };
            node.dispatch(&mut act)?;
            if node.replica().must_sync() && unsent.swap(false, Relaxed) {
                yield_now().await;
            }
            node.persist(&mut act)?;
            if node.has_reads() && unsent.swap(false, Relaxed) {
                yield_now().await;
            }
            node.work(&mut act);

            status.observe(&node);
            if ticked {
                status.tick(&node, self.inbox.len());
            }
            if done {
                return Ok(());
            }
        }
    }
}

fn act(effect: Effect<Caller>, outbox: &mut Outbox<Input>) {
    match effect {
        Effect::Send(message) => outbox.send(message),
        Effect::Reply(Caller { id, room, spans, memory }, reply, applied_index) => {
            room.send(Ok(SessionResponse { id, kind: Some(reply), applied_index }));
            drop((spans, memory));
        }
    }
}
