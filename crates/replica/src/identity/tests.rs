use fastrand::Rng;

use super::*;

fn applicant(address: &str, random: u64) -> Identity {
    Identity::new(0, address, &["a", "b", "c"].map(String::from), random)
}

/// As a majority founded it.
fn founder(address: &str, random: u64) -> Identity {
    Identity { applying: false, ..applicant(address, random) }
}

fn answer(peer: &mut Identity, greeting: &Greeting) -> Greeting {
    peer.meet(greeting).ok();
    peer.greeting()
}

/// Greets the peers as often as could make a difference.
fn apply<const N: usize>(applicant: &mut Identity, mut peers: [&mut Identity; N]) {
    for _ in 0..3 {
        if applicant.applying {
            let greeting = applicant.greeting();
            applicant.settle(&peers.each_mut().map(|peer| answer(peer, &greeting)));
        }
    }
}

fn acts_as_founder(replica: &Identity) -> bool {
    !replica.applying && !replica.founders.is_empty()
}

#[test]
fn a_wiped_replica_is_refused_even_by_a_peer_that_only_heard_of_it() {
    let (a, mut b, mut c) = (founder("a", 10), founder("b", 20), founder("c", 30));
    b.meet(&a.greeting()).unwrap();
    c.meet(&b.greeting()).unwrap();
    let mut wiped = applicant("a", 40);
    assert_eq!(c.meet(&wiped.greeting()), Err(PeerMismatch::Folder));
    apply(&mut wiped, [&mut c]);
    assert!(wiped.id > 3);
    assert_eq!(c.meet(&wiped.greeting()), Ok(()));
}

#[test]
fn a_founder_that_never_met_the_lost_folder_does_not_let_its_successor_in() {
    let (mut a, mut b, c) = (founder("a", 10), founder("b", 20), founder("c", 30));
    b.meet(&answer(&mut a, &b.greeting())).unwrap();
    a.meet(&c.greeting()).unwrap();
    let mut wiped = applicant("c", 40);
    apply(&mut wiped, [&mut b]);
    assert!(wiped.applying);
    apply(&mut wiped, [&mut a, &mut b]);
    assert!(wiped.id > 3);
    assert_eq!(a.meet(&b.greeting()), Ok(()), "though they know c by different folders");
}

#[test]
fn a_founder_that_was_stopped_at_the_last_moment_needs_only_one_peer() {
    let [mut a, mut b, mut c] = [("a", 10), ("b", 20), ("c", 30)].map(|it| applicant(it.0, it.1));
    apply(&mut a, [&mut b]);
    assert!(a.applying);
    apply(&mut a, [&mut b, &mut c]);
    apply(&mut c, [&mut a]);
    assert!(acts_as_founder(&a) && acts_as_founder(&c));
}

#[test]
fn a_longer_cluster_file_founds_no_second_group() {
    let mut a = Identity::new(0, "a", &["a".into()], 10);
    apply(&mut a, []);
    let (mut b, mut c) = (applicant("b", 20), applicant("c", 30));
    apply(&mut b, [&mut c]);
    assert!(acts_as_founder(&a) && b.applying);
    apply(&mut b, [&mut a, &mut c]);
    assert!(!b.applying && !acts_as_founder(&b));
}

/// Greetings and answers come in any order or not at all, and all but one folder may be lost at any
/// time. Returns how many folders were lost after their replicas had acted.
fn found_at_random(seed: u64) -> usize {
    let mut random = Rng::with_seed(seed);
    let addresses: Vec<_> = (0..[2, 3, 3, 5][random.usize(..4)]).map(|it| it.to_string()).collect();
    let fresh = |at: usize, random: &mut Rng| {
        (Identity::new(0, &addresses[at], &addresses, random.u64(..)), BTreeMap::new())
    };
    let mut all: Vec<_> = (0..addresses.len()).map(|at| fresh(at, &mut random)).collect();
    let (spared, steps_per_loss) =
        (random.usize(..all.len()), [10, 50, 300, u32::MAX][random.usize(..4)]);
    let (mut acted, mut losses) = (BTreeMap::new(), 0);
    for _ in 0..if steps_per_loss == u32::MAX { 5000 } else { 600 } {
        let [at, peer] = [(); 2].map(|()| random.usize(..all.len()));
        if random.u32(..steps_per_loss) == 0 && at != spared {
            losses += usize::from(acts_as_founder(&all[at].0));
            all[at] = fresh(at, &mut random);
        } else if at != peer {
            let greeting = all[at].0.greeting();
            let answer = answer(&mut all[peer].0, &greeting);
            all[at].1.insert(peer, answer);
        } else if let (replica @ Identity { applying: true, .. }, answers) = &mut all[at] {
            replica.settle(&std::mem::take(answers).into_values().collect::<Vec<_>>());
        }
        for (replica, _) in all.iter().filter(|it| acts_as_founder(&it.0)) {
            let folder = replica.folders[&replica.id];
            assert_eq!(*acted.entry(replica.id).or_insert(folder), folder, "seed {seed}");
        }
    }
    assert!(steps_per_loss < u32::MAX || acted.len() == all.len(), "seed {seed}");
    losses
}

#[test]
fn whatever_the_order_and_the_losses_no_founder_acts_with_two_folders() {
    assert!((0..400).map(found_at_random).sum::<usize>() > 50);
}
