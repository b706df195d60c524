//! A ledger and a replica, joined. `C` is whatever the host needs to get a reply to its caller.

mod freeze_gate;
mod moves;
mod report;
mod scores;

use allot_ledger::Ledger;
use allot_panics::{Work, catch};
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{
    self, BootstrapConfig, Command, Outcome, Rejection, command, member_change, outcome,
};
use allot_protocol::version;
use allot_replica::{
    Config, Declined, Delivery, Disk, Event, Fault, Host, MemberChange, Outbound, Position,
    Replica, Snapshot, StoredLog,
};
use prost::Message;

use self::freeze_gate::FreezeGate;
pub use self::scores::EarlyScore;
use crate::state_machine::StateMachine;
use crate::waiting::{ReplyKind, Waiter};

/// A repair is refused if the router's clock and the replicas' are further apart than this.
const CLOCKS_APART_SECONDS: u64 = 60;
/// Two seconds for each one counted, since the real second that ends a stall may follow at once.
const STALL_TICKS: u32 = 40;
/// Replicas take a checkpoint as log time passes a multiple of this, so at the same entries.
const CHECKPOINT_SECONDS: i64 = 5;
const MOST_CHECKPOINT_SECONDS: i64 = 30;
/// They write those in turn over this long, so that the rest of a shard, or of a machine, is quick.
const STAGGER_TICKS: usize = 80;
/// A checkpoint may write every account, so a shard with more than this takes them less often.
const ACCOUNTS_PER_CHECKPOINT: usize = 2500;

/// What the host must do.
#[expect(clippy::large_enum_variant, reason = "an effect is handed over at once, never stored")]
pub enum Effect<C> {
    Send(Outbound),
    /// With the index of the last entry that has been applied.
    Reply(C, Reply, u64),
}

pub struct Node<D, C> {
    replica: Replica<D>,
    machine: StateMachine<C>,
    /// Proposed if the shard turns out to have none.
    bootstrap: BootstrapConfig,
    replies: Vec<(C, Reply)>,
    /// This term's first entry with a time. A leader serves once that has been applied.
    opening: Position,
    /// The last term in which the index had every bid of the terms before.
    indexed_term: u64,
    proposed_time: i64,
    /// Log time after the last turn, by which a repair is noticed.
    applied_time: i64,
    /// The last entry that ends an interval.
    interval_end: Position,
    /// The last entry that forgets a slice of what has left.
    forgetting: Position,
    manual_clock: bool,
    ticks_not_leading: u32,
    /// How long a former leader waits to learn what became of its proposals.
    doubt_ticks: u32,
    /// Since this leader last logged a new second.
    ticks_stalled: u32,
    freeze_gate: FreezeGate,
}

impl<D: Disk, C> Node<D, C> {
    pub fn start(
        id: u64,
        config: Config,
        bootstrap: BootstrapConfig,
        (disk, log, checkpoint): (D, StoredLog, Snapshot),
    ) -> Result<Self, Fault> {
        Ok(Self {
            doubt_ticks: 2 * config.quorum_ticks as u32,
            machine: StateMachine::new(checkpoint.records)?,
            replica: Replica::start(id, config, disk, log, checkpoint.meta)?,
            bootstrap,
            replies: Vec::new(),
            opening: Position::default(),
            indexed_term: 0,
            proposed_time: 0,
            applied_time: 0,
            interval_end: Position::default(),
            forgetting: Position::default(),
            manual_clock: false,
            ticks_not_leading: 0,
            ticks_stalled: 0,
            freeze_gate: FreezeGate::default(),
        })
    }

    pub fn replica(&self) -> &Replica<D> {
        &self.replica
    }

    pub fn ledger(&self) -> &Ledger {
        &self.machine.ledger
    }

    /// The steps of indexing and scoring done so far, by which a simulator can let time pass.
    pub fn steps(&self) -> usize {
        self.machine.scorer.steps()
    }

    pub fn is_serving(&self) -> bool {
        self.has_opened() && self.indexed_term == self.replica.term()
    }

    fn has_opened(&self) -> bool {
        self.replica.is_leading()
            && self.opening.term == self.replica.term()
            && self.replica.applied().index >= self.opening.index
    }

    /// Call before each batch of steps and requests.
    pub fn set_clock(&mut self, time: i64, is_manual: bool) {
        self.replica.set_clock(time);
        self.manual_clock = is_manual;
    }

    pub fn tick(&mut self) {
        self.replica.tick();
        self.freeze_gate.tick();
        self.decline_early_scores();
        self.ticks_not_leading =
            if self.replica.is_leading() { 0 } else { self.ticks_not_leading.saturating_add(1) };
        let may_stall = self.is_serving() && !self.manual_clock;
        self.ticks_stalled = if may_stall { self.ticks_stalled + 1 } else { 0 };
        if self.ticks_stalled >= STALL_TICKS {
            self.propose(Command::default()).ok();
        }
        if self.ticks_not_leading >= self.doubt_ticks {
            self.machine.abandon(|caller, reply| self.replies.push((caller, reply)));
        }
    }

    pub fn step(&mut self, delivery: Delivery) -> Result<(), Fault> {
        self.replica.step(delivery)
    }

    /// Takes a router's request. Its reply comes from this or a later turn.
    pub fn request(&mut self, caller: C, request: Request) {
        let is_for_any = matches!(&request, Request::Score(it) if it.least_index > 0);
        let waits = match request {
            _ if !self.is_serving() && !is_for_any => Err(Declined::NotLeader),
            _ if self.machine.is_full() => Err(Declined::Busy),
            Request::Command(command) if self.must_wait(&command) => Err(Declined::Busy),
            Request::Command(command) => match self.check(&command) {
                Ok(()) => self.propose(command).map(|at| (at, ReplyKind::Outcome)),
                Err(cause) => {
                    let kind = Some(outcome::Kind::Rejected(Rejection::not_now(cause)));
                    return self.replies.push((caller, Reply::Outcome(Outcome { kind })));
                }
            },
            // An entry that commits proves that this replica led when the read arrived.
            Request::Read(read) => {
                self.propose(Command::default()).map(|at| (at, ReplyKind::Read(read)))
            }
            Request::Score(score) => return self.take_score(caller, score.into()),
            Request::Samples(it) => {
                let StateMachine { ledger, scorer, .. } = &mut self.machine;
                catch(Work::Reading, || scorer.keep_samples(ledger, it.samples)).ok();
                return self.replies.push((caller, Reply::Outcome(Outcome::default())));
            }
            Request::Member(change) => match self.change_members(change) {
                Ok(()) => return self.replies.push((caller, Reply::Outcome(Outcome::default()))),
                Err(declined) => Err(declined),
            },
        };
        match waits {
            Ok((position, reply_kind)) => {
                self.machine.waiting.push(Waiter { caller, position, reply_kind })
            }
            Err(Declined::NotLeader) => self.replies.push((caller, Reply::NotLeader(true))),
            Err(Declined::Busy) => self.replies.push((caller, Reply::Busy(true))),
        }
    }

    /// Says why a router's command must not be logged.
    fn check(&self, command: &Command) -> Result<(), String> {
        let (ledger, program) = (self.machine.ledger.version(), version::current());
        let agrees = |time: i64| {
            self.replica.agreed_time().is_some_and(|it| it.abs_diff(time) <= CLOCKS_APART_SECONDS)
        };
        match &command.kind {
            None => Err(format!("a replica of version {program} does not know this command")),
            Some(command::Kind::Upgrade(to)) => version::check_ledger(*to, program),
            Some(kind) if kind.least_version() > ledger => {
                Err(format!("the data is of version {ledger}; run `allot upgrade finalize` first"))
            }
            Some(command::Kind::Rewind(time)) if !agrees(*time) => {
                Err("the clocks of the router and the replicas disagree; set them right first"
                    .into())
            }
            Some(_) => Ok(()),
        }
    }

    /// Whether this leader has proposed an entry that it has yet to apply.
    fn awaits(&self, entry: Position) -> bool {
        entry.term == self.replica.term() && entry.index > self.replica.applied().index
    }

    fn propose(&mut self, command: Command) -> Result<Position, Declined> {
        let entry = self.machine.ledger.stamp(self.replica.agreed_time().unwrap_or(0), command);
        // New weights are made from the last ones, so those must have been applied.
        let is_current = self.is_serving() && !self.awaits(self.interval_end);
        let StateMachine { ledger, scorer, .. } = &self.machine;
        let interval_end =
            is_current.then(|| ledger.end_interval(entry.time, scorer.queries(ledger))).flatten();
        let stalled_second = self.ticks_stalled >= STALL_TICKS;
        if stalled_second || entry.time > self.proposed_time {
            self.ticks_stalled = 0;
        }
        let entry =
            pb::Entry { manual_clock: self.manual_clock, interval_end, stalled_second, ..entry };
        let position = self.replica.propose(entry.encode_to_vec())?;
        if entry.interval_end.is_some() {
            self.interval_end = position;
        }
        self.proposed_time = self.proposed_time.max(entry.time);
        Ok(position)
    }

    fn change_members(&mut self, change: pb::MemberChange) -> Result<(), Declined> {
        self.replica.change_members(match change.kind {
            Some(member_change::Kind::Add(pb::Member { id, address, .. })) if id != 0 => {
                MemberChange::Add { id, address }
            }
            Some(member_change::Kind::Remove(id)) => MemberChange::Remove(id),
            Some(member_change::Kind::Lead(id)) => MemberChange::Lead((id != 0).then_some(id)),
            _ => return Ok(()),
        })
    }

    /// Begins a checkpoint of what has been applied, or hurries one that waits for its turn.
    pub fn checkpoint(&mut self) {
        self.replica.checkpoint(true, || self.machine.ledger.take_changes());
    }

    /// Moves towards a clean stop, and says whether it is reached: another replica leads, or none
    /// could, and nobody waits for an answer.
    pub fn wind_down(&mut self) -> bool {
        let alone = self.replica.change_members(MemberChange::Lead(None)) == Err(Declined::Busy);
        let leads = self.replica.leader() == Some(self.replica.id());
        let undecided =
            self.replica.leader().is_none() && self.ticks_not_leading < self.doubt_ticks / 4;
        (alone || !(leads || undecided)) && self.machine.callers() == 0
    }

    /// Whether another turn should be taken without waiting for input.
    pub fn has_work(&self) -> bool {
        self.replica.has_work()
            || self.machine.has_work()
            || self.time_is_due()
            || self.slice_is_due()
    }

    /// Days end and holds lapse when an entry says so, so an idle leader logs each new second.
    fn time_is_due(&self) -> bool {
        self.replica.is_leading()
            && self.replica.agreed_time().is_some_and(|time| {
                self.opening.term != self.replica.term() || time > self.proposed_time
            })
    }

    fn log_time(&mut self) {
        let opens = self.opening.term != self.replica.term();
        let bootstrap =
            (opens && self.machine.ledger.layout().is_none()).then(|| self.bootstrap.clone());
        match self.propose(Command { kind: bootstrap.map(command::Kind::Bootstrap) }) {
            Ok(position) if opens => {
                (self.opening, self.proposed_time) = (position, self.machine.ledger.now())
            }
            Ok(_) => {}
            // The log is backed up. The next second will try again.
            Err(_) => self.proposed_time = self.replica.agreed_time().unwrap_or(0),
        }
    }

    /// Begins a turn: sends, applies and answers what it can without the disk.
    pub fn dispatch(&mut self, mut effect: impl FnMut(Effect<C>)) -> Result<(), Fault> {
        let applied = self.replica.applied().index;
        self.replies.drain(..).for_each(|(to, reply)| effect(Effect::Reply(to, reply, applied)));
        if self.time_is_due() {
            self.log_time();
        }
        if self.slice_is_due() {
            self.forget_slice();
        }
        let delay = self.ticks_to_its_turn();
        self.replica.dispatch(&mut host(&mut self.machine, delay, effect))
    }

    /// Must be the next call: writes, and does what had to wait for that.
    pub fn persist(&mut self, effect: impl FnMut(Effect<C>)) -> Result<(), Fault> {
        let delay = self.ticks_to_its_turn();
        self.replica.persist(&mut host(&mut self.machine, delay, effect))?;
        let now = self.machine.ledger.now();
        if now < std::mem::replace(&mut self.applied_time, now) {
            self.proposed_time = now;
        }
        self.replica.checkpoint(false, || self.machine.ledger.take_changes());
        Ok(())
    }

    fn ticks_to_its_turn(&self) -> u64 {
        let members = self.replica.members();
        let place = members.iter().position(|member| member.id == self.replica.id());
        self.machine.ledger.layout().zip(place).map_or(0, |(layout, place)| {
            let (shard, shards) =
                (layout.shard as usize, layout.shards.max(layout.shard + 1) as usize);
            (STAGGER_TICKS * (place * shards + shard) / (members.len() * shards)) as u64
        })
    }

    /// Whether [`Node::work`] has something to do.
    pub fn has_reads(&self) -> bool {
        self.machine.has_work()
    }

    /// Ends the turn: indexes, scores and reads for a short while.
    pub fn work(&mut self, mut effect: impl FnMut(Effect<C>)) {
        let applied = self.replica.applied().index;
        self.release_early_scores();
        let serving = self.is_serving().then_some(applied);
        self.machine.work(serving, |caller, reply| effect(Effect::Reply(caller, reply, applied)));
        if self.has_opened() && !self.machine.scorer.has_bids_to_index() {
            self.indexed_term = self.replica.term();
        }
    }
}

/// `delay_ticks` is how long this replica waits to write a timed checkpoint.
fn host<C>(
    machine: &mut StateMachine<C>,
    delay_ticks: u64,
    mut effect: impl FnMut(Effect<C>),
) -> impl Host {
    move |event: Event<'_>| match event {
        Event::Send(message) => {
            effect(Effect::Send(message));
            Ok(())
        }
        Event::Committed(position, entry, checkpointer) => {
            let before = machine.ledger.now();
            machine
                .apply(position, entry, |to, it| effect(Effect::Reply(to, it, position.index)))?;
            let periods = 1 + machine.ledger.accounts().count() / ACCOUNTS_PER_CHECKPOINT;
            let period = (CHECKPOINT_SECONDS * periods as i64).min(MOST_CHECKPOINT_SECONDS);
            if before / period != machine.ledger.now() / period {
                checkpointer.take(delay_ticks, || machine.ledger.take_changes());
            }
            Ok(())
        }
        Event::Restored(records) => {
            machine.restore(records, |to, it| effect(Effect::Reply(to, it, 0)))
        }
    }
}
