//! Runs many seeds of the fault simulator on every core.
//!
//!     cargo run --release -p allot-testkit --example seeds -- COUNT [FIRST]

use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Instant;

use allot_testkit::sim;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|it| it.parse()).collect();
    let (count, first) = match numbers.as_deref() {
        Ok(&[count]) => (count, 0),
        Ok(&[count, first]) => (count, first),
        _ => {
            eprintln!("usage: seeds COUNT [FIRST]");
            return ExitCode::from(2);
        }
    };
    let (began, seeds, results) =
        (Instant::now(), Mutex::new(first..first + count), Mutex::new(Vec::new()));
    let next = || seeds.lock().expect("no thread has panicked").next();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    // A panic names its thread, and so its seed.
                    let thread = std::thread::Builder::new().name(format!("seed {seed}"));
                    let result = thread.spawn(move || sim::run(seed)).expect("a thread").join();
                    let result = result.expect("the run does not panic");
                    if let Err(violation) = &result {
                        println!("seed {seed}: {violation:?}");
                    }
                    results.lock().expect("no thread has panicked").push(result);
                }
            });
        }
    });

    let passed: Vec<_> =
        results.into_inner().expect("no thread has panicked").into_iter().flatten().collect();
    let sum = |figure: fn(&sim::Report) -> usize| passed.iter().map(figure).sum::<usize>();
    println!("faults          {}", sum(|it| it.faults));
    println!("snapshots       {}", sum(|it| it.snapshots));
    println!("replacements    {}", sum(|it| it.member_changes));
    println!("queries tried   {}", sum(|it| it.audit.attempts));
    println!("  partial       {}", sum(|it| it.audit.partial));
    println!("  unknown       {}", sum(|it| it.audit.unknown));
    println!("showings        {}", sum(|it| it.audit.showings));
    println!("events          {}", sum(|it| it.audit.events));
    println!("exact keywords  {}", sum(|it| it.audit.exact_keywords));
    println!("seconds         {}", began.elapsed().as_secs());
    let failed = count - passed.len() as u64;
    println!("{} passed, {failed} failed", passed.len());
    ExitCode::from(u8::from(failed > 0))
}
