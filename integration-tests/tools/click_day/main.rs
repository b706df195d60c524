//! Drives a cluster through a day of click billing, and holds its revenue against the optimum.
//!
//!     cargo run --release -p allot-tools --bin click_day -- BIDDERS QUERIES OPTIMUM
//!
//! Each bid gets a click rate from 1% to 10% and is divided by it, so it is worth the same per
//! placement, and the optimum is that of the files as they are.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::ExitCode;

use allot_api::v1::set_clock_request::Change;
use allot_api::v1::*;
use allot_import::{Options, Queries};
use allot_testkit::{TestCluster, micros, query, time};
use fastrand::Rng;

const DAY: i64 = 24 * 3600;
const STEP: i64 = 10;

/// Most clicks come within a minute, and one in fifty comes one to six hours late.
fn click_delay(random: &mut Rng) -> i64 {
    if random.u8(..50) == 0 { random.i64(3600..6 * 3600) } else { random.i64(1..60) }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<ExitCode, allot_import::Error> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [bidders, queries, optimum] = &arguments[..] else {
        eprintln!("usage: click_day BIDDERS QUERIES OPTIMUM");
        return Ok(ExitCode::from(2));
    };
    let options = Options { billing: Some(Billing::Click), ..Options::default() };
    let mut bidders = allot_import::read_bidders(&[bidders.into()], &options)?.bidders;
    let queries =
        Queries::open(Path::new(queries), &Default::default())?.collect::<Result<Vec<_>, _>>()?;
    let mut random = Rng::with_seed(1);
    for bid in
        bidders.iter_mut().flat_map(|bidder| &mut bidder.bids).flat_map(|list| &mut list.bids)
    {
        bid.click_rate_ppm = random.u32(10_000..=100_000);
        bid.bid_micros = bid.bid_micros * 1_000_000 / i64::from(bid.click_rate_ppm);
    }

    let (cluster, midnight) = (TestCluster::start(2).await, time("2026-03-02T00:00:00Z"));
    cluster.put(bidders).await;
    let mut clicks = BTreeMap::<i64, Vec<Event>>::new();
    for second in (0..2 * DAY).step_by(STEP as usize) {
        let share = |second: i64| (queries.len() as i64 * second.min(DAY) / DAY) as usize;
        let (asked, due) =
            (&queries[share(second)..share(second + STEP)], clicks.remove(&(second / STEP)));
        if asked.is_empty() && due.is_none() {
            continue;
        }
        let change = Some(Change::Time(midnight + second));
        cluster.admin().set_clock(SetClockRequest { change }).await.expect("the clock moves");
        cluster.events(due.unwrap_or_default()).await;
        for answer in cluster.batch(asked.iter().map(|it| query(&it.text)).collect()).await {
            for shown in answer.expect("the query is answered").placements {
                if random.i64(0..shown.price_micros) < shown.expected_micros {
                    let step = (second + click_delay(&mut random)) / STEP + 1;
                    clicks.entry(step).or_default().push(Event {
                        token: shown.token,
                        kind: EventKind::Click.into(),
                        ..Default::default()
                    });
                }
            }
        }
    }

    let rows = cluster.report().await.expect("the report");
    let sum = |figure: fn(&ReportRow) -> i64| rows.iter().map(figure).sum::<i64>() as f64;
    let (billed, unbilled) = (sum(|row| row.billed_micros), sum(|row| row.unbilled_micros));
    let (share, lost) = (billed / micros(optimum) as f64, unbilled / billed);
    let over = rows.iter().filter(|row| row.billed_micros > row.budget_micros).count();
    let clicked = sum(|row| row.clicks as i64);
    println!(
        "{clicked} clicks billed {share:.4} of the optimum; {:.2}% of that went unbilled; {over} over budget",
        lost * 100.0
    );
    Ok(ExitCode::from(u8::from(over > 0 || share < 0.92 || lost >= 0.01)))
}
