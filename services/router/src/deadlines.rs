//! How a caller's time is shared out.

use std::time::Duration;

use tokio::time::Instant;

/// The most that one round's queries get, whatever their caller's deadline.
pub const LONGEST_CALL: Duration = Duration::from_secs(10);
/// Long enough to sit out an election and still give a whole answer.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(1);
/// A shard that is merely busy must not be taken for lost because one caller is in a hurry.
pub const SHORTEST_SILENCE: Duration = Duration::from_millis(25);
/// After this much silence from the shards it needs, a call fails rather than wait for its deadline.
pub const OUTAGE: Duration = Duration::from_secs(5);

/// A caller's deadline, divided so that the answer arrives before it.
#[derive(Clone, Copy, Debug)]
pub struct Deadlines {
    /// How long a shard may be silent before the call goes on without it.
    pub silence_limit: Duration,
    /// The call goes on without a shard that is still busy with others' work.
    pub last_score: Instant,
    /// No charge begins after this, since it would likely end in doubt.
    pub last_start: Instant,
    /// A query with a request id stops waiting for charges, leaving time to record its answer.
    pub last_charge: Instant,
    pub answer_by: Instant,
}

impl Deadlines {
    pub fn new(timeout: Option<Duration>) -> Self {
        let (now, time) = (Instant::now(), timeout.unwrap_or(LONGEST_CALL).min(LONGEST_CALL));
        let share = |percent: u32| time * percent / 100;
        Self {
            silence_limit: share(40).clamp(SHORTEST_SILENCE, LONGEST_SILENCE),
            last_score: now + share(60).max(SHORTEST_SILENCE),
            last_start: now + share(70),
            last_charge: now + share(80),
            answer_by: now + share(90),
        }
    }
}
