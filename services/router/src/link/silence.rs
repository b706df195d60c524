//! Tells a leader that is silent from one that is busy. No I/O; the caller reads the clock.
//!
//! A busy leader goes on replying, though perhaps not to the request that is waited for. A leader
//! that is cut off from its peers goes on scoring too, so commits are watched by themselves.

use std::time::Duration;

use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::{Command, command};
use tokio::time::Instant;

/// However slow commits have been, one is overdue after this.
const LONGEST_COMMIT: Duration = Duration::from_millis(500);

/// How soon a request is answered by a leader that is well.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answered {
    FromMemory,
    OnCommit,
    /// An operator's change may have seconds of indexing to wait for.
    Slowly,
}

impl Answered {
    pub fn of(request: &Request) -> Self {
        use command::Kind::{Bill, Charge, RecordIds};
        match request {
            Request::Score(_) | Request::Member(_) | Request::Samples(_) => Self::FromMemory,
            Request::Command(Command { kind: Some(Charge(_) | RecordIds(_) | Bill(_)) })
            | Request::Read(_) => Self::OnCommit,
            Request::Command(_) => Self::Slowly,
        }
    }
}

/// Requests that have no reply yet.
#[derive(Clone, Copy, Default)]
struct Wait {
    requests: usize,
    /// The last sign of life, or the request that ended a time with nothing to wait for.
    since: Option<Instant>,
}

#[derive(Default)]
pub struct Silence {
    /// By [`Answered`].
    waits: [Wait; 3],
    /// The time from sending a command to its outcome. It rises at once, and falls slowly.
    commit_time: Duration,
    /// No reply is late before the network could have brought it.
    round_trip: Duration,
}

impl Silence {
    pub fn new(round_trip: Duration) -> Self {
        Self { round_trip, ..Self::default() }
    }

    pub fn sent(&mut self, reply: Answered, now: Instant) {
        let wait = &mut self.waits[reply as usize];
        wait.requests += 1;
        wait.since.get_or_insert(now);
    }

    /// Takes a reply to a request of some age. With `is_alive`, it came from a leader that works.
    pub fn replied(&mut self, reply: Answered, age: Duration, is_alive: bool, now: Instant) {
        if !is_alive {
            // The wait goes on, until another leader is found.
            return;
        }
        self.waits[reply as usize].requests -= 1;
        let proves = if reply == Answered::FromMemory { &[0, 2][..] } else { &[0, 1, 2] };
        for &kind in proves {
            self.waits[kind].since = (self.waits[kind].requests > 0).then_some(now);
        }
        if reply == Answered::OnCommit {
            self.commit_time = age.max((self.commit_time * 7 + age) / 8);
        }
    }

    /// Since when a commit has been overdue, which may be in the future.
    pub fn stalled_since(&self) -> Option<Instant> {
        Some(
            self.waits[Answered::OnCommit as usize].since?
                + 2 * self.round_trip
                + (2 * self.commit_time).min(LONGEST_COMMIT),
        )
    }

    /// Since when the leader has been of no use to queries.
    pub fn since(&self) -> Option<Instant> {
        self.waits[Answered::FromMemory as usize]
            .since
            .map(|since| since + self.round_trip)
            .into_iter()
            .chain(self.stalled_since())
            .min()
    }

    /// Since when any request has waited without a sign of life.
    pub fn any_since(&self) -> Option<Instant> {
        self.waits.iter().filter_map(|wait| wait.since).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(10);

    #[test]
    fn a_leader_that_answers_others_or_indexes_is_not_silent() {
        let (mut silence, start) = (Silence::default(), Instant::now());
        silence.sent(Answered::Slowly, start);
        assert_eq!((silence.since(), silence.any_since()), (None, Some(start)));
        silence.sent(Answered::FromMemory, start);
        silence.sent(Answered::FromMemory, start + TICK);
        silence.replied(Answered::FromMemory, TICK, true, start + 2 * TICK);
        assert_eq!(silence.since(), Some(start + 2 * TICK));
    }

    #[test]
    fn a_leader_that_scores_but_does_not_commit_is_silent_after_twice_the_usual_time() {
        let (mut silence, start) = (Silence::default(), Instant::now());
        silence.sent(Answered::OnCommit, start);
        silence.replied(Answered::OnCommit, TICK, true, start + TICK);
        silence.sent(Answered::OnCommit, start + TICK);
        silence.sent(Answered::FromMemory, start + 8 * TICK);
        silence.replied(Answered::FromMemory, TICK, true, start + 9 * TICK);
        assert_eq!(silence.since(), Some(start + 3 * TICK));
    }
}
