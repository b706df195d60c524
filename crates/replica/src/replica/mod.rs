//! Drives raft-rs in a safe order.

mod hand_over;
mod membership;

use std::ops::Range;
use std::time::Duration;

use protobuf::Message as _;
use raft::eraftpb::{ConfChange, Entry, EntryType, HardState, Message, MessageType};
use raft::{RawNode, Ready, SnapshotStatus, StateRole};

use self::hand_over::LeaderChecks;
pub use self::hand_over::Progress;
use crate::clocks::Clocks;
use crate::disk::{Change, Disk, Fault, Snapshot, StoredLog, checksum_of};
use crate::health::HealthMonitor;
use crate::log::{Log, weight};
use crate::members;
use crate::pb::{CheckpointMeta, Envelope, Health, Member, Record};
use crate::position::Position;
use crate::schedule::{CheckpointSchedule, Checkpointer};

/// How often [`Replica::tick`] must be called. A leader sends a heartbeat on each.
pub const TICK: Duration = Duration::from_millis(50);

/// For this long after sending a snapshot, a leader keeps more log, for its receiver to go on from.
const CATCH_UP_TICKS: u64 = 1200;
const CATCH_UP_TAIL_BYTES: usize = 256 << 20;

/// An entry this large takes a replica long enough to write and apply that its peers miss it.
const LARGE_ENTRY_BYTES: usize = 1 << 20;
/// So for a tick for every so many of its bytes, silence is not held against anyone.
const GRACE_BYTES_PER_TICK: usize = 512 << 10;

#[derive(Clone, Debug)]
pub struct Config {
    /// A follower waits a random time in this range before it calls an election.
    pub election_ticks: Range<usize>,
    /// A leader steps down if it has not heard from a majority for this long. No election is sooner.
    pub quorum_ticks: usize,
    /// A checkpoint is taken after this much log, and this much is kept behind it for laggards.
    pub log_bytes: usize,
}

impl Config {
    /// For replicas whose messages may take this long, there and back. An election takes two round
    /// trips, and its winner's first message half of a third.
    pub fn for_round_trip(round_trip: Duration) -> Self {
        let ticks = (4 * round_trip).div_duration_f64(TICK).ceil().max(10.0) as usize;
        Self { election_ticks: ticks..ticks * 8 / 5, quorum_ticks: ticks, log_bytes: 16 << 20 }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self::for_round_trip(Duration::ZERO)
    }
}

/// A proposal was not made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Declined {
    NotLeader,
    Busy,
}

/// What the network brings.
#[derive(Clone, Debug)]
pub enum Delivery {
    Message(Envelope),
    Snapshot(Envelope, Snapshot),
    /// Must follow every [`Outbound`] that has a snapshot, or that peer stays paused.
    SnapshotSent {
        to: u64,
        arrived: bool,
    },
    Unreachable(u64),
}

/// A message for a peer.
#[derive(Clone, Debug)]
pub struct Outbound {
    pub to: u64,
    /// Absent when the peer is not a member that this replica knows of yet.
    pub address: Option<String>,
    pub envelope: Envelope,
    /// Send the latest checkpoint with it.
    pub with_snapshot: bool,
}

/// What a replica asks of its host, to be done in order.
pub enum Event<'a> {
    Send(Outbound),
    /// Apply this. It is empty for Raft's own entries.
    Committed(Position, &'a [u8], Checkpointer<'a>),
    /// Replace the whole state with this.
    Restored(Vec<Record>),
}

/// Takes a replica's events.
pub trait Host: FnMut(Event<'_>) -> Result<(), Fault> {}

impl<F: FnMut(Event<'_>) -> Result<(), Fault>> Host for F {}

pub struct Replica<D> {
    node: RawNode<Log>,
    /// The work that is yet to be persisted.
    dispatched: Option<Ready>,
    disk: D,
    config: Config,
    members: Vec<Member>,
    applied: Position,
    ticks: u64,
    clock: i64,
    clocks: Clocks,
    /// The snapshot that raft-rs was last given the mark of.
    offered: Option<Snapshot>,
    snapshots_installed: u64,
    catch_up_until: u64,
    /// Until this tick, it neither calls an election nor gives up leading.
    grace_until: u64,
    checkpoints: CheckpointSchedule,
    monitor: HealthMonitor,
    leader_checks: LeaderChecks,
}

impl<D: Disk> Replica<D> {
    /// Starts from a checkpoint's mark. The host must have restored its state from the records.
    pub fn start(
        id: u64,
        config: Config,
        mut disk: D,
        log: StoredLog,
        meta: CheckpointMeta,
    ) -> Result<Self, Fault> {
        let raft_config = raft::Config {
            id,
            applied: meta.index,
            heartbeat_tick: 1,
            election_tick: config.quorum_ticks,
            min_election_tick: config.election_ticks.start,
            max_election_tick: config.election_ticks.end,
            pre_vote: true,
            check_quorum: true,
            max_size_per_msg: 1 << 20,
            max_inflight_msgs: 64,
            max_uncommitted_size: 64 << 20,
            // Short turns keep heartbeats flowing while a replica catches up.
            max_committed_size_per_ready: 2 << 20,
            // Followers answer nobody, so they can learn of commits from the next message.
            skip_bcast_commit: true,
            batch_append: false,
            ..raft::Config::default()
        };
        let (members, applied) =
            (meta.members.clone(), Position { index: meta.index, term: meta.term });
        let log = Log::recover(log, meta, &mut disk)?;
        let node = RawNode::new(&raft_config, log, &slog::Logger::root(slog::Discard, slog::o!()));
        let mut node = node.map_err(|error| Fault::Damaged(error.to_string()))?;
        if matches!(&members[..], [alone] if alone.id == id) {
            node.campaign().ok();
        }
        Ok(Self {
            node,
            dispatched: None,
            disk,
            config,
            members,
            applied,
            ticks: 0,
            clock: 0,
            clocks: Clocks::default(),
            offered: None,
            snapshots_installed: 0,
            catch_up_until: 0,
            grace_until: 0,
            checkpoints: CheckpointSchedule::default(),
            monitor: HealthMonitor::default(),
            leader_checks: LeaderChecks::default(),
        })
    }

    pub fn id(&self) -> u64 {
        self.node.raft.id
    }

    pub fn term(&self) -> u64 {
        self.node.raft.term
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn applied(&self) -> Position {
        self.applied
    }

    /// The last checkpoint on stable storage.
    pub fn meta(&self) -> &CheckpointMeta {
        &self.node.store().meta
    }

    pub fn snapshots_installed(&self) -> u64 {
        self.snapshots_installed
    }

    pub fn leader(&self) -> Option<u64> {
        Some(self.node.raft.leader_id).filter(|id| *id != raft::INVALID_ID)
    }

    /// Whether it leads, has applied all that earlier leaders committed, and is not handing over.
    pub fn is_leading(&self) -> bool {
        self.node.raft.state == StateRole::Leader
            && self.applied.term == self.term()
            && self.node.raft.lead_transferee.is_none()
    }

    /// For a leader: how many committed entries its slowest member lacks.
    pub fn lag(&self) -> u64 {
        let members = self.members.iter().filter(|_| self.is_leading());
        members.map(|it| self.applied.index.saturating_sub(self.matched(it.id))).max().unwrap_or(0)
    }

    /// Tells the replica its own clock, which it passes on with every message.
    pub fn set_clock(&mut self, clock: i64) {
        self.clock = clock;
        self.clocks.note(self.id(), clock, self.ticks);
    }

    /// The latest time that a majority's clocks have reached. Only a leader hears enough to know.
    pub fn agreed_time(&self) -> Option<i64> {
        self.clocks.agreed(self.members.iter().filter(|it| it.voter).map(|it| it.id))
    }

    pub fn tick(&mut self) {
        self.ticks += 1;
        self.clocks.forget_before(self.recent_tick());
        if self.ticks < self.grace_until {
            self.node.ping();
        } else {
            self.node.tick();
        }
        self.promote_learner();
        self.check_leadership();
    }

    pub fn step(&mut self, delivery: Delivery) -> Result<(), Fault> {
        match delivery {
            Delivery::Message(envelope) => return self.receive(&envelope, None),
            Delivery::Snapshot(envelope, snapshot) => {
                return self.receive(&envelope, Some(snapshot));
            }
            Delivery::SnapshotSent { to, arrived } => {
                let status = if arrived { SnapshotStatus::Finish } else { SnapshotStatus::Failure };
                self.node.report_snapshot(to, status);
            }
            Delivery::Unreachable(peer) => self.node.report_unreachable(peer),
        }
        Ok(())
    }

    fn receive(&mut self, envelope: &Envelope, snapshot: Option<Snapshot>) -> Result<(), Fault> {
        let Ok(mut message) = Message::parse_from_bytes(&envelope.message) else { return Ok(()) };
        let is_snapshot = message.msg_type == MessageType::MsgSnapshot;
        let is_whole = |it: &Snapshot| {
            it.meta.term <= message.term && it.meta.checksum == checksum_of(&it.records)
        };
        if message.to != self.id() || is_snapshot != snapshot.as_ref().is_some_and(is_whole) {
            return Ok(());
        }
        let last = self.node.raft.raft_log.last_index();
        let is_current = message.term >= self.term();
        if message.msg_type == MessageType::MsgHeartbeat && is_current && message.commit > last {
            return Err(Fault::Damaged(format!(
                "its log ends at entry {last}, but it once acknowledged entry {}",
                message.commit
            )));
        }
        self.clocks.note(message.from, envelope.clock, self.ticks);
        if let Some(health) = envelope.health {
            self.monitor.note_peer(message.from, health, self.ticks);
        }
        if let Some(snapshot) = &snapshot {
            // The sender's checkpoint may have moved on since Raft asked for it.
            message.mut_snapshot().set_metadata(members::metadata(&snapshot.meta));
        }
        // An error means a message from a former member, which Raft is right to ignore.
        self.node.step(message).ok();
        let taken = self.node.snap().map(|it| it.get_metadata().index);
        if snapshot.as_ref().is_some_and(|it| Some(it.meta.index) == taken) {
            self.offered = snapshot;
        }
        Ok(())
    }

    /// Appends to the log. Only [`Event::Committed`] says what came of it.
    pub fn propose(&mut self, data: Vec<u8>) -> Result<Position, Declined> {
        if !self.is_leading() {
            return Err(Declined::NotLeader);
        }
        self.node.propose(Vec::new(), data).map_err(|_| Declined::Busy)?;
        Ok(Position { index: self.node.raft.raft_log.last_index(), term: self.term() })
    }

    /// Tells the followers what is committed now, and not with the next entry or heartbeat.
    pub fn send_commit_index(&mut self) {
        if self.is_leading() {
            self.node.raft.bcast_append();
        }
    }

    /// Whether [`Replica::dispatch`] has something to do.
    pub fn has_work(&self) -> bool {
        self.node.has_ready()
    }

    /// Of the work that steps, ticks and proposals have made, does what need not wait for the disk.
    /// [`Replica::persist`] must be the next call. The host can let its messages leave in between.
    pub fn dispatch(&mut self, host: &mut impl Host) -> Result<(), Fault> {
        self.finish_checkpoint()?;
        if !self.has_work() {
            return Ok(());
        }
        let mut ready = self.node.ready();
        let sizes = ready.entries().iter().map(|entry| entry.data.len());
        let large: usize = sizes.filter(|bytes| *bytes >= LARGE_ENTRY_BYTES).sum();
        self.grace_until = self.grace_until.max(self.ticks + (large / GRACE_BYTES_PER_TICK) as u64);
        // A leader's messages may go before its own write, so the replicas sync side by side.
        self.send(ready.take_messages(), host)?;
        // These were synced in an earlier round, so their callers need not wait for this one.
        self.apply(&ready.take_committed_entries(), host)?;
        self.dispatched = Some(ready);
        Ok(())
    }

    /// Whether [`Replica::persist`] will wait for the disk.
    pub fn must_sync(&self) -> bool {
        self.dispatched.as_ref().is_some_and(Ready::must_sync)
    }

    /// Writes, and then does the rest.
    pub fn persist(&mut self, host: &mut impl Host) -> Result<(), Fault> {
        let Some(mut ready) = self.dispatched.take() else { return Ok(()) };
        if let Some(hard_state) = ready.hs() {
            self.node.mut_store().hard_state = hard_state.clone();
        }
        if !ready.snapshot().is_empty() {
            self.install(host)?;
        }
        // A commit index alone is not worth a write: a restart learns it again.
        if ready.must_sync() {
            self.disk.append(ready.entries(), &self.node.store().hard_state, true)?;
            self.node.mut_store().append(ready.entries());
            if ready.entries().iter().map(weight).sum::<usize>() < LARGE_ENTRY_BYTES {
                self.monitor.note_sync(self.disk.last_sync());
            }
        }
        self.send(ready.take_persisted_messages(), host)?;

        let mut rest = self.node.advance_append(ready);
        if let Some(commit) = rest.commit_index() {
            self.node.mut_store().hard_state.commit = commit;
        }
        self.send(rest.take_messages(), host)?;
        self.apply(&rest.take_committed_entries(), host)?;
        self.node.advance_apply();
        Ok(())
    }

    fn send(&mut self, messages: Vec<Message>, host: &mut impl Host) -> Result<(), Fault> {
        for message in messages {
            let with_snapshot = message.msg_type == MessageType::MsgSnapshot;
            if with_snapshot {
                self.catch_up_until = self.ticks + CATCH_UP_TICKS;
            }
            let member = self.members.iter().find(|member| member.id == message.to);
            let bytes = message.write_to_bytes().expect("a Raft message has no required field");
            let is_heartbeat = matches!(
                message.msg_type,
                MessageType::MsgHeartbeat | MessageType::MsgHeartbeatResponse
            );
            let health = is_heartbeat.then(|| Health {
                applied_index: self.applied.index,
                ..self.monitor.report(self.damage().is_some())
            });
            host(Event::Send(Outbound {
                to: message.to,
                address: member.map(|member| member.address.clone()),
                envelope: Envelope { message: bytes, clock: self.clock, health },
                with_snapshot,
            }))?;
        }
        Ok(())
    }

    fn apply(&mut self, entries: &[Entry], host: &mut impl Host) -> Result<(), Fault> {
        for entry in entries {
            let mut data = &entry.data[..];
            if entry.entry_type == EntryType::EntryConfChange {
                let damaged =
                    |cause: String| Fault::Damaged(format!("entry {}: {cause}", entry.index));
                let change = ConfChange::parse_from_bytes(std::mem::take(&mut data));
                let change = change.map_err(|error| damaged(error.to_string()))?;
                self.node.apply_conf_change(&change).map_err(|error| damaged(error.to_string()))?;
                members::apply(&mut self.members, &change);
                self.resign_if_removed();
            }
            self.applied = Position { index: entry.index, term: entry.term };
            self.checkpoints.count_applied(weight(entry));
            let checkpointer = self.checkpoints.at(self.ticks, self.applied, &self.members);
            host(Event::Committed(self.applied, data, checkpointer))?;
        }
        Ok(())
    }

    /// The checkpoint goes first. If a crash leaves the old log beside it, recovery clears that.
    fn install(&mut self, host: &mut impl Host) -> Result<(), Fault> {
        let snapshot = self.offered.take().expect("Raft restores only a snapshot it was offered");
        self.disk.install(&snapshot)?;
        // Entries that came with the snapshot may be committed, but they are not written yet.
        let commit = snapshot.meta.index;
        self.disk.clear_log(&HardState { commit, ..self.node.store().hard_state.clone() })?;
        let Snapshot { meta, records } = snapshot;
        tracing::info!(index = meta.index, "caught up from a snapshot");
        self.members.clone_from(&meta.members);
        self.applied = Position { index: meta.index, term: meta.term };
        self.node.mut_store().restart_at(meta);
        self.snapshots_installed += 1;
        self.checkpoints.snapshot_installed();
        host(Event::Restored(records))
    }

    /// Call after each turn. Takes a checkpoint if one is due, or `is_wanted` at once. `changes` gives
    /// the records that have changed since the last one.
    pub fn checkpoint(&mut self, is_wanted: bool, changes: impl FnOnce() -> Vec<Change>) {
        let overdue = self.checkpoints.is_overdue(self.ticks, self.config.log_bytes)
            || self.members != self.meta().members;
        if (overdue || is_wanted) && self.applied.index > self.meta().index {
            self.checkpoints.at(self.ticks, self.applied, &self.members).take_alone(0, changes);
        }
        if let Some((meta, changes)) = self.checkpoints.release(self.ticks) {
            self.disk.begin_checkpoint(meta, changes);
        }
    }

    fn finish_checkpoint(&mut self) -> Result<(), Fault> {
        let Some(meta) = self.disk.finished_checkpoint()? else { return Ok(()) };
        self.checkpoints.end();
        if self.checkpoints.is_shared(meta.index) {
            self.monitor.note_checkpoint(&meta);
        }
        let catching_up = self.ticks < self.catch_up_until;
        let tail_bytes = if catching_up { CATCH_UP_TAIL_BYTES } else { self.config.log_bytes };
        let log = self.node.mut_store();
        log.meta = meta;
        self.disk.cut_log(log.cut(tail_bytes))
    }
}
