//! Keeps a panic to the one query, keyword or read that caused it (promise 8).
//!
//! Work that only reads the ledger runs inside [`catch`]. Any other panic may have left the ledger or
//! Raft half changed, so a server's panic hook ends the process unless [`will_be_caught`] says otherwise.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, PanicHookInfo, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// After this many of one kind, only one in so many is logged, so that a caller cannot flood the log.
const LOGGED: u64 = 100;

static COUNTS: [AtomicU64; Work::ALL.len()] = [const { AtomicU64::new(0) }; Work::ALL.len()];

thread_local! {
    static IS_CATCHING: Cell<bool> = const { Cell::new(false) };
    /// Where in the source the last panic that was caught began.
    static LOCATION: Cell<String> = const { Cell::new(String::new()) };
}

/// What was being done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Indexing,
    /// Normalizing a query, matching it, listing its offers or running its auction.
    Scoring,
    Reading,
    /// Anything else that a router does while a caller waits.
    Answering,
}

impl Work {
    pub const ALL: [Self; 4] = [Self::Indexing, Self::Scoring, Self::Reading, Self::Answering];

    pub fn name(self) -> &'static str {
        match self {
            Self::Indexing => "indexing",
            Self::Scoring => "scoring",
            Self::Reading => "reading",
            Self::Answering => "answering",
        }
    }

    /// How many items have failed in this process.
    pub fn failures(self) -> u64 {
        COUNTS[self as usize].load(Relaxed)
    }
}

/// It does not repeat the panic's message, which may quote another caller's data.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("Allot has a fault in {} this; please report it, with the server's log", .0.name())]
pub struct Panic(pub Work);

/// Works on one item. A panic is logged and counted. The caller must not trust what `item` was changing.
#[inline]
pub fn catch<T>(work: Work, item: impl FnOnce() -> T) -> Result<T, Panic> {
    unwinding(item).map_err(|payload| report(work, &*payload))
}

/// Works on many items at once. After a panic, the caller finds the one at fault with [`catch`].
#[inline]
pub fn attempt<T>(items: impl FnOnce() -> T) -> Option<T> {
    unwinding(items).ok()
}

#[inline]
fn unwinding<T>(work: impl FnOnce() -> T) -> std::thread::Result<T> {
    let was_catching = IS_CATCHING.replace(true);
    let result = catch_unwind(AssertUnwindSafe(work));
    IS_CATCHING.set(was_catching);
    result
}

#[cold]
fn report(work: Work, payload: &(dyn std::any::Any + Send)) -> Panic {
    let earlier = COUNTS[work as usize].fetch_add(1, Relaxed);
    if earlier < LOGGED || earlier.is_multiple_of(LOGGED) {
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        let cause = formatted.or(payload.downcast_ref::<&str>().copied()).unwrap_or_default();
        let (work, at, failures) = (work.name(), LOCATION.take(), earlier + 1);
        tracing::error!(work, at, cause, failures, "an item has failed by a panic");
    }
    Panic(work)
}

/// For a panic hook: whether [`catch`] or [`attempt`] will take this panic.
pub fn will_be_caught(panic: &PanicHookInfo<'_>) -> bool {
    let is_caught = IS_CATCHING.get();
    if is_caught {
        LOCATION.set(panic.location().map(ToString::to_string).unwrap_or_default());
    }
    is_caught
}

/// Stands in for a fault that nobody has found yet, so that tests have one. It panics if the text has the
/// word `panicin` and the step, as in `panicinmatching`. A build for release has none of this.
#[inline]
#[track_caller]
pub fn fail_point(step: &str, text: &str) {
    if cfg!(debug_assertions)
        && let Some((_, rest)) = text.split_once("panicin")
    {
        assert!(!rest.starts_with(step), "the fail point in {step} has met {text:?}");
    }
}
