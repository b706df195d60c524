//! Three bare replicas, with each message delivered or dropped by the test.

use allot_replica::pb::CheckpointMeta;
use allot_replica::{Config, Delivery, Event, MemberChange, Outbound, Replica};
use fastrand::Rng;

use super::disk::SimDisk;

struct Group {
    replicas: Vec<Replica<SimDisk>>,
    in_flight: Vec<Outbound>,
}

impl Group {
    /// The ids are 1 to 3, and the lower one calls an election sooner.
    fn start() -> Self {
        let meta = CheckpointMeta::founding(&["a:1", "b:1", "c:1"].map(String::from));
        let replicas = [(1, 10), (2, 14), (3, 19)].map(|(id, timeout)| {
            let (disk, log, _) = SimDisk::new(meta.clone(), Rng::with_seed(id)).open();
            let config = Config { election_ticks: timeout..timeout + 1, ..Config::default() };
            Replica::start(id, config, disk, log, meta.clone()).unwrap()
        });
        Self { replicas: replicas.into(), in_flight: Vec::new() }
    }

    /// Gives these replicas a turn each. Messages to the others are lost.
    fn turn(&mut self, running: &[u64]) {
        let arrived = std::mem::take(&mut self.in_flight);
        for replica in self.replicas.iter_mut().filter(|it| running.contains(&it.id())) {
            let id = replica.id();
            for message in arrived.iter().filter(|message| message.to == id) {
                replica.step(Delivery::Message(message.envelope.clone())).unwrap();
            }
            let mut host = |event: Event<'_>| {
                if let Event::Send(message) = event {
                    self.in_flight.push(message);
                }
                Ok(())
            };
            replica.dispatch(&mut host).unwrap();
            replica.persist(&mut host).unwrap();
        }
    }

    fn run_until(&mut self, running: &[u64], is_done: impl Fn(&[Replica<SimDisk>]) -> bool) {
        for _ in 0..200 {
            self.replicas
                .iter_mut()
                .filter(|it| running.contains(&it.id()))
                .for_each(Replica::tick);
            (0..10).for_each(|_| self.turn(running));
            if is_done(&self.replicas) {
                return;
            }
        }
        panic!("it did not happen in 200 ticks");
    }
}

#[test]
fn a_replica_that_is_elected_while_it_is_being_removed_gives_way() {
    let mut group = Group::start();
    group.run_until(&[1, 2, 3], |all| all[0].is_leading());
    group.replicas[0].change_members(MemberChange::Remove(2)).unwrap();
    group.turn(&[1]);
    group.run_until(&[2, 3], |all| all[1].members().len() == 2);
    let term = group.replicas[1].term();
    assert!(term > group.replicas[0].term());

    group.run_until(&[1, 2, 3], |all| all.iter().any(|it| it.is_leading() && it.term() > term));
    let leader = group.replicas.iter_mut().find(|it| it.is_leading()).unwrap();
    assert!(leader.members().iter().map(|it| it.id).eq([1, 3]));
    assert!(leader.propose(vec![1]).is_ok());
}

#[test]
fn a_replica_that_is_busy_with_a_large_entry_is_waited_for_but_not_for_ever() {
    for running in [&[1][..], &[2, 3]] {
        let mut group = Group::start();
        group.run_until(&[1, 2, 3], |all| all[0].is_leading());
        group.replicas[0].propose(vec![0; 32 << 20]).unwrap();
        (0..3).for_each(|_| group.turn(&[1, 2, 3]));
        let ticks = std::cell::Cell::new(0);
        group.run_until(running, |all| {
            ticks.set(ticks.get() + 1);
            !all[0].is_leading() || all[1].term() > all[0].term()
        });
        assert!((60..100).contains(&ticks.get()), "{ticks:?}");
    }
}
