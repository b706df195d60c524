//! How the rate, memory and disk go as the bids, the shards and the days grow.
//!
//!     cargo build --release --workspace
//!     target/release/growth target/release/allot FOLDER MEASURE
//!
//! The folder has `bidders.csv` and `queries.txt`: the market that each measure is held against.

mod business;
mod days;
mod dev;
mod markets;
mod rates;
mod shards;
mod users;

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use allot_testkit::measure::Workload;

const USAGE: &str = "usage: growth PATH/TO/allot FOLDER MEASURE, which is one of
  other FOLDER     another workload: its rate, a replica's memory, and a restart
  words QUERIES    a million phrase and broad bids, made from the words of these queries
  crowd            one keyword with 10,000 bidders
  listings         requests with 50 candidates, 2 labels, a user and 3 slots, over 100,000 ads
  learning         the market billed per click, with learned rates against given ones
  against OLD      a stream and single calls, against the program OLD
  wallets          the market in wallets with breakdowns, against neither
  edits            the time to change one bid, in lists of 100 and of 200,000
  breakdowns       memory and disk while a million bids each win on every day
  users COUNT      memory over three days, each with so many new users of capped bidders
  shards [OLD]     CPU for each query on 1, 2, 4 and 8 shards, against one shard of the program OLD
  days MINUTES     full load with clicks and request ids, as days pass; needs libfaketime";

/// How many times each rate is measured.
const RUNS: usize = 3;
/// The same for rates that differ by little.
const CLOSE_RUNS: usize = 5;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
    measure(&arguments).await.unwrap_or_else(|| {
        eprintln!("{USAGE}");
        ExitCode::from(2)
    })
}

async fn measure(arguments: &[&str]) -> Option<ExitCode> {
    let path = |text: &str| std::fs::canonicalize(text).inspect_err(|it| eprintln!("{text}: {it}"));
    let ([binary, folder], measure) = arguments.split_first_chunk()?;
    let market = Workload::in_folder(&path(binary).ok()?, &path(folder).ok()?);
    let scratch = tempfile::tempdir().expect("a temporary folder");
    let workload_in = |folder: &Path| Workload::in_folder(&market.binary, folder);
    let made = workload_in(scratch.path());
    match measure {
        ["other", folder] => rates::compare(&market, &workload_in(&path(folder).ok()?)).await,
        ["words", queries] => {
            markets::of_words(&path(queries).ok()?, &made);
            rates::compare(&market, &made).await;
        }
        ["crowd"] => {
            markets::of_a_crowd(&made);
            rates::compare(&market, &made).await;
        }
        ["listings"] => {
            markets::of_listings(&made);
            rates::compare_with(&market, &made, "replay --slots 3 --slot-weights 1,0.7,0.5").await;
        }
        ["learning"] => rates::of_learning(&market).await,
        ["against", old] => rates::against(&market, &path(old).ok()?).await,
        ["wallets"] => business::rate_with_wallets(&market).await,
        ["edits"] => business::time_of_an_edit(&market).await,
        ["breakdowns"] => {
            return Some(ExitCode::from(u8::from(
                !business::breakdowns_level_off(&market.binary).await,
            )));
        }
        ["users", count] => {
            let users = count.parse().ok().filter(|it| *it > 0)?;
            return Some(ExitCode::from(u8::from(!users::level_off(&market.binary, users).await)));
        }
        ["shards"] => shards::measure(&market, &market.binary).await,
        ["shards", baseline] => shards::measure(&market, &path(baseline).ok()?).await,
        ["days", minutes] => {
            let time = Duration::from_secs(60 * minutes.parse().ok().filter(|it: &u64| *it > 0)?);
            return Some(ExitCode::from(u8::from(!days::level_off(&market, time).await)));
        }
        _ => return None,
    }
    Some(ExitCode::SUCCESS)
}
