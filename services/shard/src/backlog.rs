//! Requests that only read the ledger, waiting for the replica's thread.
//!
//! Each is due once the work that came before it, and its own, would be done. So a small request
//! passes large ones, and a large one is not passed for ever.

use std::collections::BTreeMap;

use allot_wire::pb::{Read, ScoreRequest};

/// What a filter is taken to cost beyond the bytes of its text, and what a read is.
const FILTER_COST: usize = 64;
const READ_COST: usize = 1 << 16;

pub enum Job {
    Score(ScoreRequest),
    Read(Read),
}

impl Job {
    fn cost(&self) -> u64 {
        (match self {
            Self::Score(score) => {
                let texts = score.filters.as_ref().map_or(0, |it| it.texts.len());
                texts + FILTER_COST * (1 + score.slots.len()) + score.keys.len()
            }
            Self::Read(_) => READ_COST,
        }) as u64
    }
}

pub struct Backlog<C> {
    /// By when they are due, and then by arrival.
    jobs: BTreeMap<(u64, u64), (C, Job)>,
    arrivals: u64,
    /// The cost of all that have been taken.
    done: u64,
}

impl<C> Default for Backlog<C> {
    fn default() -> Self {
        Self { jobs: BTreeMap::new(), arrivals: 0, done: 0 }
    }
}

impl<C> Backlog<C> {
    pub fn len(&self) -> usize {
        self.jobs.len()
    }

    pub fn push(&mut self, caller: C, job: Job) {
        self.arrivals += 1;
        self.jobs.insert((self.done + job.cost(), self.arrivals), (caller, job));
    }

    pub fn pop(&mut self) -> Option<(C, Job)> {
        let (_, (caller, job)) = self.jobs.pop_first()?;
        self.done += job.cost();
        Some((caller, job))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn score(filters: usize) -> Job {
        Job::Score(ScoreRequest { slots: vec![1; filters], ..ScoreRequest::default() })
    }

    #[test]
    fn small_requests_pass_a_large_one_until_they_have_cost_as_much() {
        let mut backlog = Backlog::default();
        backlog.push("large", score(199));
        let passed = (0..1000).take_while(|_| {
            backlog.push("small", score(1));
            backlog.pop().unwrap().0 == "small"
        });
        assert_eq!(passed.count(), 99);
    }
}
