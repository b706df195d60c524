//! Memory while new users keep coming to capped bidders, and old ones pass their window.
//! A day passes with each `users` users.

use std::path::Path;

use allot_api::v1::{AllocateRequest, BidderUpdate};
use allot_testkit::{BidderBuilder, bidder, query};

use crate::dev::Dev;

const DAYS: usize = 3;
const BIDDERS: usize = 100;
const BATCH: usize = 10_000;
/// How far the last day's peak may be above the second's.
const LEVEL: f64 = 1.15;

pub async fn level_off(binary: &Path, users: usize) -> bool {
    let peaks = serve(&Dev::start(binary), users.div_ceil(BATCH)).await;
    println!("MB of memory at the start, and each day's peak: {peaks:.0?}");
    println!(
        "bytes for each user in the window: {:.0}",
        (peaks[DAYS] - peaks[0]) * 1e6 / users as f64
    );
    peaks[DAYS] <= LEVEL * peaks[DAYS - 1]
}

async fn serve(dev @ Dev { router, .. }: &Dev, batches: usize) -> Vec<f64> {
    let capped = |at: usize| BidderUpdate {
        frequency_cap: Some("3/24h".into()),
        ..bidder(&at.to_string(), "1000000").bids(&at.to_string(), "0.01")
    };
    router.put((0..BIDDERS).map(capped)).await;
    let mut peaks = vec![0_f64; DAYS + 1];
    peaks[0] = dev.memory_mb();
    for batch in 0..DAYS * batches {
        let request = |at: usize| AllocateRequest {
            user_id: format!("{batch} {at}"),
            ..query(&(at % BIDDERS).to_string())
        };
        let answers = router.batch((0..BATCH).map(request).collect()).await;
        assert!(
            answers.iter().all(|it| it.as_ref().is_ok_and(|it| it.placements.len() == 1)),
            "a new user got no ad"
        );
        dev.pass(batch, batches).await;
        let peak = &mut peaks[1 + batch / batches];
        *peak = peak.max(dev.memory_mb());
    }
    peaks
}
