//! A snapshot that arrives together with committed entries, and a crash before those are written.

use allot_replica::pb::{CheckpointMeta, Envelope};
use allot_replica::{
    Change, Config, Delivery, Disk, Entry, Event, Fault, HardState, Replica, Snapshot, StoredLog,
};
use protobuf::Message as _;
use raft::eraftpb::{Message, MessageType};

/// Keeps the state that the log was cleared with, and fails at the first entry.
struct Failing<'a>(&'a mut HardState);

impl Disk for Failing<'_> {
    fn append(&mut self, _: &[Entry], _: &HardState, _: bool) -> Result<(), Fault> {
        Err(Fault::Io("the power was cut".into()))
    }

    fn cut_log(&mut self, _: u64) -> Result<(), Fault> {
        Ok(())
    }

    fn clear_log(&mut self, hard_state: &HardState) -> Result<(), Fault> {
        self.0.clone_from(hard_state);
        Ok(())
    }

    fn begin_checkpoint(&mut self, _: CheckpointMeta, _: Vec<Change>) {}

    fn finished_checkpoint(&mut self) -> Result<Option<CheckpointMeta>, Fault> {
        Ok(None)
    }

    fn install(&mut self, _: &Snapshot) -> Result<(), Fault> {
        Ok(())
    }

    fn last_sync(&self) -> std::time::Duration {
        std::time::Duration::ZERO
    }

    fn damage(&self) -> Option<&str> {
        None
    }
}

fn meta(index: u64) -> CheckpointMeta {
    CheckpointMeta { index, ..CheckpointMeta::founding(&["a:1", "b:1", "c:1"].map(String::from)) }
}

fn from_leader(msg_type: MessageType, message: Message) -> Envelope {
    let message = Message { msg_type, from: 1, to: 2, term: 2, ..message };
    Envelope { message: message.write_to_bytes().unwrap(), clock: 0, health: None }
}

#[test]
fn the_stored_commit_index_does_not_pass_the_stored_entries() {
    let mut stored = HardState::default();
    let (disk, log) = (Failing(&mut stored), StoredLog::default());
    let mut replica = Replica::start(2, Config::default(), disk, log, meta(1)).unwrap();
    let envelope = from_leader(MessageType::MsgSnapshot, Message::default());
    replica
        .step(Delivery::Snapshot(envelope, Snapshot { meta: meta(10), records: vec![] }))
        .unwrap();
    let entries = vec![Entry { index: 11, term: 2, ..Entry::default() }].into();
    let append = Message { index: 10, log_term: 1, entries, commit: 11, ..Message::default() };
    replica.step(Delivery::Message(from_leader(MessageType::MsgAppend, append))).unwrap();
    let mut host = |_: Event<'_>| Ok(());
    replica.dispatch(&mut host).unwrap();
    replica.persist(&mut host).unwrap_err();
    drop(replica);
    assert_eq!((stored.term, stored.commit), (2, 10));
}

#[test]
fn a_cleared_log_with_a_later_commit_index_opens_unless_its_checkpoint_is_lost() {
    let hard_state = HardState { term: 2, commit: 11, ..HardState::default() };
    let (mut stored, log) = (HardState::default(), StoredLog { hard_state, entries: vec![] });
    assert!(
        Replica::start(2, Config::default(), Failing(&mut stored), log.clone(), meta(1)).is_err()
    );
    let replica =
        Replica::start(2, Config::default(), Failing(&mut stored), log, meta(10)).unwrap();
    assert_eq!((replica.term(), replica.applied().index), (2, 10));
}
