//! A replica recovers from its folder, or stops and says why. It never serves wrong spend.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use allot_api::v1::ShardStatus;
use allot_testkit::{BidderBuilder, Processes, eventually, micros, query, run};

use crate::{ALLOT, bidder};

/// A lone replica, killed, with 700.00 spent: some in its checkpoint and the rest in its log.
async fn killed_with_spend() -> (Processes, String) {
    let mut cluster = Processes::unstarted(ALLOT, 1, 1);
    cluster.shard_flags = ["--log-kib", "1"].map(String::from).into();
    cluster.start_all().await;
    let (router, replica) = (cluster.routers[0].clone(), cluster.replicas[0][0].clone());
    router.put([bidder("thrifty", "1000").bids("a", "10")]).await;
    for _ in 0..67 {
        router.show("a").await.unwrap();
    }
    router
        .until("the log is cut", |shard: &ShardStatus| shard.replicas[0].checkpoint_index > 40)
        .await;
    assert_eq!(router.sell("a", 3).await, 3);
    cluster.kill(&replica);
    (cluster, replica)
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

/// Starts the replica, and gives its last words or, if it serves, checks its spend.
async fn restart(cluster: &mut Processes, replica: &str) -> Option<String> {
    let logged = cluster.log(replica).len();
    cluster.spawn(replica);
    let settled = async || match &cluster.log(replica)[logged..] {
        log if log.contains("the shard has a leader") => Some(None),
        log if log.contains("error: ") && log.ends_with('\n') => Some(Some(log.to_owned())),
        _ => None,
    };
    let last_words = eventually("it serves or stops", settled).await;
    if last_words.is_none() {
        cluster.routers[0].until_serving().await;
        assert_eq!(cluster.routers[0].bidder("thrifty").await.spent_today_micros, micros("700"));
    }
    cluster.kill(replica);
    last_words
}

#[tokio::test]
async fn whichever_file_is_damaged_the_spend_is_right_or_the_replica_stops_with_the_remedy() {
    let (mut cluster, replica) = killed_with_spend().await;
    let (folder, pristine) = (cluster.data_dir(&replica), cluster.path("pristine"));
    Processes::copy(&folder, &pristine);
    let harms: [fn(&mut Vec<u8>, usize); 4] = [
        |bytes, used| bytes.truncate(used / 2),
        |bytes, used| bytes.iter_mut().skip(used / 2).take(8).for_each(|byte| *byte ^= 0xff),
        |bytes, used| bytes.iter_mut().take(used).rev().take(8).for_each(|byte| *byte ^= 0xff),
        |bytes, _| bytes.fill(0),
    ];
    let mut stops = 0;
    for file in files_in(&folder) {
        for harm in harms.iter().map(Some).chain([None]) {
            let mut bytes = fs::read(&file).unwrap();
            let used = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
            match harm {
                Some(_) if bytes.is_empty() => continue,
                Some(harm) => {
                    harm(&mut bytes, used);
                    fs::write(&file, bytes).unwrap();
                }
                None => fs::remove_file(&file).unwrap(),
            }
            if let Some(words) = restart(&mut cluster, &replica).await {
                assert!(
                    words.contains("damaged") && words.contains("allot member replace"),
                    "{file:?}: {words}"
                );
                stops += 1;
            }
            fs::remove_dir_all(&folder).unwrap();
            Processes::copy(&pristine, &folder);
        }
    }
    assert!(stops >= 10, "only {stops} harms were noticed");
}

#[tokio::test]
async fn kills_during_start_up_lose_nothing() {
    let (mut cluster, replica) = killed_with_spend().await;
    for step in 0..40 {
        cluster.spawn(&replica);
        // Not a wait for anything: it spreads the kills over the start-up.
        std::thread::sleep(std::time::Duration::from_millis(step));
        cluster.kill(&replica);
    }
    let folder = cluster.data_dir(&replica);
    let sealed = fs::read_to_string(folder.join("state.sealed")).unwrap();
    let half = folder.join(format!("state-{}/snap.0000000000000060.generating", sealed.trim()));
    fs::write(half, "half").unwrap();
    assert_eq!(restart(&mut cluster, &replica).await, None);
}

#[tokio::test]
async fn a_folder_that_is_newer_foreign_in_use_or_someone_elses_is_refused_and_left_alone() {
    let mut cluster = Processes::start(ALLOT, 2, 1).await;
    let [mine, other] = [0, 1].map(|shard| cluster.replicas[shard][0].clone());
    cluster.kill(&mine);
    let with_folder = |cluster: &Processes, folder: &Path| {
        let flags = ["shard", "--cluster", "cluster.toml", "--advertise", &mine, "--data-dir"];
        run(cluster.command().args(flags).arg(folder), b"")
    };
    with_folder(&cluster, &cluster.data_dir(&other)).assert_fails(1, "another process is using it");
    cluster.kill(&other);
    with_folder(&cluster, &cluster.data_dir(&other))
        .assert_fails(1, &format!("belongs to {other} of shard 1"));
    with_folder(&cluster, cluster.folder.path()).assert_fails(1, "holds other files");

    let identity = cluster.data_dir(&mine).join("replica.toml");
    let text = fs::read_to_string(&identity).unwrap();
    fs::write(&identity, "format = 3\nsomething = 'new'").unwrap();
    with_folder(&cluster, &cluster.data_dir(&mine)).assert_fails(1, "it has format 3");
    fs::write(&identity, text).unwrap();
    cluster.start_all().await;
}

#[tokio::test]
async fn a_replica_that_cannot_write_stops_and_keeps_all_that_it_acknowledged() {
    let mut cluster = Processes::unstarted(ALLOT, 1, 1);
    let (router, replica) = (cluster.routers[0].clone(), cluster.replicas[0][0].clone());
    // A limit on file size fails writes as a full disk does, and needs no privileges.
    let (server, mut limited) = (cluster.server(&replica), Command::new("sh"));
    limited
        .args(["-c", "trap '' XFSZ; ulimit -f 4200; exec \"$@\"", "sh", ALLOT])
        .args(server.get_args());
    limited.current_dir(cluster.folder.path());
    cluster.spawn_as(&replica, limited);
    cluster.start_all().await;

    let id = "long ".repeat(50);
    router.put([bidder(&id, "1000000").bids("a", "1")]).await;
    let mut sold = 0;
    for batch in 0.. {
        let with_ids = (0..200).map(|it| allot_api::v1::AllocateRequest {
            request_id: format!("{batch} {it}"),
            ..query("a")
        });
        let answered = router.batch(with_ids.collect()).await.iter().flatten().count() as i64;
        sold += answered;
        if answered < 200 {
            break;
        }
    }
    assert_eq!(cluster.exit_of(&replica).await.code(), Some(1));
    assert!(cluster.log(&replica).contains("Free some space"), "{}", cluster.log(&replica));
    cluster.start_all().await;
    let charged = router.bidder(&id).await.spent_today_micros / micros("1");
    assert!(sold > 0 && (sold..=sold + 200).contains(&charged), "{sold} sold, {charged} charged");
}

#[tokio::test]
async fn a_folder_is_private_and_refused_once_its_whole_log_is_deleted() {
    use std::os::unix::fs::PermissionsExt;
    let (mut cluster, replica) = killed_with_spend().await;
    let folder = cluster.data_dir(&replica);
    assert_eq!(folder.metadata().unwrap().permissions().mode() & 0o077, 0);
    fs::remove_dir_all(folder.join("log")).and(fs::remove_file(folder.join("log.synced"))).unwrap();
    for _ in 0..2 {
        assert!(restart(&mut cluster, &replica).await.unwrap().contains("the log is gone"));
    }
}

#[tokio::test]
async fn a_router_does_not_take_an_empty_shard_for_the_one_that_was_lost() {
    let (mut cluster, replica) = killed_with_spend().await;
    fs::remove_dir_all(cluster.data_dir(&replica)).unwrap();
    cluster.spawn(&replica);
    cluster.routers[0].until("it objects", |shard| shard.trouble.contains("anew")).await;
}

#[tokio::test]
async fn a_leader_with_a_damaged_checkpoint_hands_over_and_says_so() {
    let mut cluster = Processes::start(ALLOT, 1, 3).await;
    let (router, leader) = (cluster.routers[0].clone(), cluster.leader(0).await);
    let bids = (0..100).map(|it| allot_testkit::bid(&format!("{it:0300}"), "1")).collect();
    let bids = Some(allot_api::v1::BidList { bids });
    router.put([allot_api::v1::BidderUpdate { bids, ..bidder("wide", "5") }]).await;
    cluster.allot(["backup", "first"]).ok();
    let large_value = files_in(&cluster.data_dir(&leader).join("values")).remove(0);
    fs::write(large_value, "damaged").unwrap();

    let wiped = cluster.follower(0).await;
    cluster.kill(&wiped);
    fs::remove_dir_all(cluster.data_dir(&wiped)).unwrap();
    cluster.spawn(&wiped);
    cluster.until_it_logs(&wiped, "not a member yet").await;
    cluster.allot(["member", "replace", &wiped]).ok();
    assert_ne!(cluster.leader(0).await, leader);
    cluster.until_status(0, &format!("{leader}: its checkpoint cannot be used")).await;
}
