use std::collections::BTreeSet;
use std::fs;

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, Processes, bid, micros};

use crate::{ALLOT, audited_load, bidder};

fn bidder_ids(cluster: &Processes) -> BTreeSet<String> {
    let list = cluster.allot(["bidder", "list", "--json"]).json();
    list.as_array().unwrap().iter().map(|it| it["id"].as_str().unwrap().into()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_restores_on_any_number_of_shards_with_its_tokens_and_clicks() {
    let old = Processes::start(ALLOT, 2, 1).await;
    let router = &old.routers[0];
    let wordy = BidList {
        bids: (0..30_000)
            .map(|it| bid(&format!("a long tail keyword, number {it}"), "1"))
            .collect(),
    };
    let wordy = BidderUpdate { bids: Some(wordy), ..bidder("wordy", "5") };
    router
        .put([
            bidder("click", "100").bids("c", "2").billed_on(Billing::Click),
            bidder("flat", "10").bids("f", "1"),
            wordy,
        ])
        .await;
    old.allot(["config", "set", "click-window", "2h"]).ok();
    let (clicked, unclicked) = (router.show("c").await.unwrap(), router.show("c").await.unwrap());
    assert_eq!(router.click(&clicked).await.0, EventOutcome::Billed);
    assert_eq!(router.sell("f", 7).await, 7);
    let load = audited_load(&old).await;
    // The load adds bidders as it goes.
    let before = bidder_ids(&old);
    old.allot(["backup", "monday.allot"]).ok();
    let after = bidder_ids(&old);
    assert!(before.len() >= 84);
    let after_the_backup = router.show("c").await.unwrap();
    let latecomer = bidder("latecomer", "100").bids("l", "1").billed_on(Billing::Click);
    router.put([latecomer.clone()]).await;
    let of_latecomer = router.show("l").await.unwrap();
    load.audit().await.unwrap();

    let file = old.path("monday.allot");
    let file = file.to_str().unwrap();
    old.allot(["restore", file]).assert_fails(1, "has bidders already");
    for shards in [1, 3] {
        let mut new = Processes::start(ALLOT, shards, 1).await;
        let bytes = fs::read(file).unwrap();
        new.write("cut.allot", &bytes[..bytes.len() - 100]);
        new.allot(["restore", "cut.allot"]).assert_fails(2, "damaged or cut short");
        new.allot(["restore", "cluster.toml"]).assert_fails(2, "not an Allot backup");
        let count = new.allot(["restore", file, "--json"]).json()["bidders"].clone();
        let restored = bidder_ids(&new);
        assert_eq!(count, restored.len());
        assert!(before.is_subset(&restored) && restored.is_subset(&after), "{restored:?}");

        // The load changes the pricing as it likes.
        new.allot(["config", "set", "pricing", "first"]).ok();
        let router = new.routers[1].clone();
        assert_eq!(router.sell("f", 7).await, 3);
        assert!(new.allot(["restore", file]).ok().contains("nothing has changed"));
        // Starting again from a checkpoint shows that the restored records reached one.
        let applied = router.status().await;
        router
            .until("it is saved", |it| {
                it.replicas[0].checkpoint_index
                    >= applied[it.shard as usize].replicas[0].applied_index
            })
            .await;
        new.kill_all();
        new.start_all().await;

        assert_eq!(router.sell("f", 7).await, 0);
        assert_eq!(router.sell("a long tail keyword, number 29999", 7).await, 5);
        let fresh = router.show("c").await.unwrap();
        assert_eq!(router.click(&clicked).await, (EventOutcome::Duplicate, 0));
        router.put([latecomer.clone()]).await;
        let its_first = router.show("l").await.unwrap();
        for shown in [&unclicked, &after_the_backup, &fresh, &of_latecomer, &its_first] {
            assert_eq!(router.click(shown).await.0, EventOutcome::Billed);
        }
        assert_eq!(new.allot(["config", "--json"]).json()["click_window_seconds"], 7200);
        assert_eq!(router.bidder("flat").await.spent_total_micros, micros("10"));
    }
}
