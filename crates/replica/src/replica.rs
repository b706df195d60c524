//! Drives raft-rs in a safe order.

use std::ops::Range;
use std::time::Duration;

use protobuf::Message as _;
use raft::eraftpb::{
    ConfChange, ConfChangeType, Entry, EntryType, HardState, Message, MessageType,
};
use raft::{RawNode, Ready, SnapshotStatus, StateRole};

use crate::clocks::Clocks;
use crate::disk::{Change, Disk, Fault, Snapshot, StoredLog, checksum_of};
use crate::log::{Log, weight};
use crate::members::{self, MemberChange, conf_change};
use crate::pb::{Envelope, Mark, Member, Record};
use crate::schedule::Schedule;

/// How often [`Replica::tick`] must be called. A leader sends a heartbeat on each.
pub const TICK: Duration = Duration::from_millis(50);

/// For this long after sending a snapshot, a leader keeps more log, for its receiver to go on from.
const CATCH_UP_TICKS: u64 = 1200;
const CATCH_UP_TAIL_BYTES: usize = 256 << 20;
/// A learner this near the commit index gets its vote.
const CAUGHT_UP_ENTRIES: u64 = 64;

/// An entry this large takes a replica long enough to write and apply that its peers miss it.
const LARGE_ENTRY_BYTES: usize = 1 << 20;
/// So for a tick for every so many of its bytes, silence is not held against anyone.
const GRACE_BYTES_PER_TICK: usize = 512 << 10;

#[derive(Clone, Debug)]
pub struct Config {
    /// A follower waits a random time in this range before it calls an election.
    pub election_ticks: Range<usize>,
    /// A checkpoint is taken after this much log, and this much is kept behind it for laggards.
    pub log_bytes: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self { election_ticks: 10..16, log_bytes: 16 << 20 }
    }
}

/// Names a proposal: it took effect if, and only if, this term is committed at this index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub index: u64,
    pub term: u64,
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
#[derive(Debug)]
pub enum Event<'a> {
    Send(Outbound),
    /// Apply this. It is empty for Raft's own entries.
    Committed(Position, &'a [u8]),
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
    checkpoints: Schedule,
}

impl<D: Disk> Replica<D> {
    /// Starts from a checkpoint's mark. The host must have restored its state from the records.
    pub fn start(
        id: u64,
        config: Config,
        mut disk: D,
        log: StoredLog,
        mark: Mark,
    ) -> Result<Self, Fault> {
        let raft_config = raft::Config {
            id,
            applied: mark.index,
            heartbeat_tick: 1,
            election_tick: Config::default().election_ticks.start,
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
            (mark.members.clone(), Position { index: mark.index, term: mark.term });
        let log = Log::recover(log, mark, &mut disk)?;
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
            checkpoints: Schedule::default(),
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
    pub fn mark(&self) -> &Mark {
        &self.node.store().mark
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
        self.clocks.forget_old(self.ticks);
        if self.ticks < self.grace_until {
            self.node.ping();
        } else {
            self.node.tick();
        }
        self.promote_learner();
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
            it.mark.term <= message.term && it.mark.checksum == checksum_of(&it.records)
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
        if let Some(snapshot) = &snapshot {
            // The sender's checkpoint may have moved on since Raft asked for it.
            message.mut_snapshot().set_metadata(members::metadata(&snapshot.mark));
        }
        // An error means a message from a former member, which Raft is right to ignore.
        self.node.step(message).ok();
        let taken = self.node.snap().map(|it| it.get_metadata().index);
        if snapshot.as_ref().is_some_and(|it| Some(it.mark.index) == taken) {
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

    /// Begins a change, unless it is made already. [`Replica::members`] shows when it is done.
    pub fn change_members(&mut self, change: MemberChange) -> Result<(), Declined> {
        let is_member = |id| self.members.iter().any(|member| member.id == id);
        match change {
            _ if !self.is_leading() => Err(Declined::NotLeader),
            MemberChange::Add { id, .. } if is_member(id) => Ok(()),
            MemberChange::Add { id, address } => {
                self.reconfigure(conf_change(ConfChangeType::AddLearnerNode, id, &address))
            }
            MemberChange::Remove(id) if !is_member(id) => Ok(()),
            // Its successor does it, which spares the shard an election.
            MemberChange::Remove(id) if id == self.id() => {
                self.change_members(MemberChange::Lead(None)).and(Err(Declined::NotLeader))
            }
            MemberChange::Remove(id) => {
                self.reconfigure(conf_change(ConfChangeType::RemoveNode, id, ""))
            }
            MemberChange::Lead(to) => {
                let others = self.members.iter().filter(|it| it.voter && it.id != self.id());
                let best = others.map(|it| it.id).max_by_key(|id| self.matched(*id));
                self.node.transfer_leader(to.or(best).ok_or(Declined::Busy)?);
                Ok(())
            }
        }
    }

    fn reconfigure(&mut self, change: ConfChange) -> Result<(), Declined> {
        // raft-rs would turn a second pending change into a silent no-op.
        if self.node.raft.has_pending_conf() {
            return Err(Declined::Busy);
        }
        self.node.propose_conf_change(Vec::new(), change).map_err(|_| Declined::Busy)
    }

    fn matched(&self, id: u64) -> u64 {
        self.node.raft.prs().get(id).map_or(0, |progress| progress.matched)
    }

    fn promote_learner(&mut self) {
        let needed = self.applied.index.saturating_sub(CAUGHT_UP_ENTRIES).max(1);
        let ready = self.members.iter().find(|it| !it.voter && self.matched(it.id) >= needed);
        if let Some(learner) = ready.filter(|_| self.is_leading()) {
            // If it is declined, the next tick asks again.
            self.reconfigure(conf_change(ConfChangeType::AddNode, learner.id, &learner.address))
                .ok();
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
            host(Event::Send(Outbound {
                to: message.to,
                address: member.map(|member| member.address.clone()),
                envelope: Envelope { message: bytes, clock: self.clock },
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
            self.checkpoints.unsaved_bytes += weight(entry);
            host(Event::Committed(self.applied, data))?;
        }
        Ok(())
    }

    /// A replica can be elected after its removal was proposed. raft-rs would have it lead on, and
    /// drop every proposal.
    fn resign_if_removed(&mut self) {
        let raft = &mut self.node.raft;
        if raft.state == StateRole::Leader && !raft.promotable() {
            raft.become_follower(raft.term, raft::INVALID_ID);
            // These were a leader's, and raft-rs stops if it finds them with a follower.
            raft.msgs.clear();
        }
    }

    /// The checkpoint goes first. If a crash leaves the old log beside it, recovery clears that.
    fn install(&mut self, host: &mut impl Host) -> Result<(), Fault> {
        let snapshot = self.offered.take().expect("Raft restores only a snapshot it was offered");
        self.disk.install(&snapshot)?;
        // Entries that came with the snapshot may be committed, but they are not written yet.
        let commit = snapshot.mark.index;
        self.disk.clear_log(&HardState { commit, ..self.node.store().hard_state.clone() })?;
        let Snapshot { mark, records } = snapshot;
        tracing::info!(index = mark.index, "caught up from a snapshot");
        self.members.clone_from(&mark.members);
        self.applied = Position { index: mark.index, term: mark.term };
        self.node.mut_store().restart_at(mark);
        self.snapshots_installed += 1;
        self.checkpoints.end();
        self.checkpoints.unsaved_bytes = 0;
        host(Event::Restored(records))
    }

    /// Call after each turn. Takes a checkpoint if one is due, or if the host wants one written in
    /// `delay_ticks`. `changes` gives the records that changed since it was last called.
    pub fn checkpoint(&mut self, delay_ticks: Option<u64>, changes: impl FnOnce() -> Vec<Change>) {
        let overdue = self.checkpoints.is_overdue(self.ticks, self.config.log_bytes)
            || self.members != self.mark().members;
        let Position { index, term } = self.applied;
        if let Some(delay) = overdue.then_some(0).or(delay_ticks)
            && index > self.mark().index
        {
            let mark = || Mark { index, term, members: self.members.clone(), checksum: 0 };
            self.checkpoints.take(self.ticks, delay, || (mark(), changes()));
        }
        if let Some((mark, changes)) = self.checkpoints.release(self.ticks) {
            self.disk.begin_checkpoint(mark, changes);
        }
    }

    fn finish_checkpoint(&mut self) -> Result<(), Fault> {
        let Some(mark) = self.disk.finished_checkpoint()? else { return Ok(()) };
        self.checkpoints.end();
        let catching_up = self.ticks < self.catch_up_until;
        let tail_bytes = if catching_up { CATCH_UP_TAIL_BYTES } else { self.config.log_bytes };
        let log = self.node.mut_store();
        log.mark = mark;
        self.disk.cut_log(log.cut(tail_bytes))
    }
}
