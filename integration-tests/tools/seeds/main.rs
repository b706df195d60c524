//! Runs many seeds of the simulator on every core: with faults, or with mixed callers and none.
//!
//!     cargo run --release -p allot-tools --bin seeds -- [traffic] COUNT [FIRST]

use std::ops::Range;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Instant;

use allot_testkit::sim;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A figure of one run, and its name.
type Figure<R> = (&'static str, fn(&R) -> usize);

const OF_FAULTS: [Figure<sim::Report>; 17] = [
    ("faults", |it| it.faults),
    ("snapshots", |it| it.snapshots),
    ("replacements", |it| it.member_changes),
    ("reshards", |it| it.reshards),
    ("  interrupted", |it| it.interrupted_reshards),
    ("lost shards", |it| it.lost_shards),
    ("empty twins", |it| it.empty_twins),
    ("wrong clocks", |it| it.wrong_clocks),
    ("restores", |it| it.restores),
    ("split by a day", |it| it.midnights_between_parts),
    ("queries tried", |it| it.audit.attempts),
    ("  partial", |it| it.audit.partial),
    ("  unknown", |it| it.audit.unknown),
    ("placements", |it| it.audit.placements),
    ("events", |it| it.audit.events),
    ("transfers", |it| it.audit.transfers),
    ("exact keywords", |it| it.audit.exact_keywords),
];

const OF_TRAFFIC: [Figure<sim::traffic::Report>; 3] = [
    ("checked ads", |it| it.checked_ads),
    ("heavy ads", |it| it.heavy_ads),
    ("hurried calls", |it| it.hurried_calls),
];

fn main() -> ExitCode {
    let mut arguments = std::env::args().skip(1).peekable();
    let is_traffic = arguments.next_if_eq("traffic").is_some();
    let numbers: Result<Vec<u64>, _> = arguments.map(|it| it.parse()).collect();
    let seeds = match numbers.as_deref() {
        Ok(&[count]) => 0..count,
        Ok(&[count, first]) => first..first + count,
        _ => {
            eprintln!("usage: seeds [traffic] COUNT [FIRST]");
            return ExitCode::from(2);
        }
    };
    match is_traffic {
        true => run_all(seeds, |seed| Ok(sim::traffic::run(seed)), &OF_TRAFFIC),
        false => run_all(seeds, |seed| sim::run(seed).map_err(|it| format!("{it:?}")), &OF_FAULTS),
    }
}

fn run_all<R: Send + 'static>(
    seeds: Range<u64>,
    run: fn(u64) -> Result<R, String>,
    figures: &[Figure<R>],
) -> ExitCode {
    let (began, count) = (Instant::now(), seeds.end - seeds.start);
    let (seeds, passed) = (Mutex::new(seeds), Mutex::new(Vec::new()));
    let next = || seeds.lock().expect("no thread has panicked").next();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    // A panic names its thread, and so its seed.
                    let thread = std::thread::Builder::new().name(format!("seed {seed}"));
                    let result = thread.spawn(move || run(seed)).expect("a thread").join();
                    match result.unwrap_or_else(|_| Err("it panicked".into())) {
                        Ok(report) => passed.lock().expect("no thread has panicked").push(report),
                        Err(cause) => println!("seed {seed}: {cause}"),
                    }
                }
            });
        }
    });

    let passed = passed.into_inner().expect("no thread has panicked");
    for (name, figure) in figures {
        println!("{name:16}{}", passed.iter().map(figure).sum::<usize>());
    }
    println!("{:16}{}", "seconds", began.elapsed().as_secs());
    let failed = count - passed.len() as u64;
    println!("{} passed, {failed} failed", passed.len());
    ExitCode::from(u8::from(failed > 0))
}
