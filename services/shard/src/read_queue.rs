//! Requests that only read the ledger, waiting for the replica's thread.
//!
//! The oldest is taken, and then the cheapest ones until they have cost as much. So a small request
//! passes any number of large ones, and a large one is not passed for ever.

use std::collections::{BTreeMap, BTreeSet};

use allot_protocol::pb::{Read, ScoreRequest};

/// What a filter is taken to cost beyond the bytes of its text, and what a read is.
const FILTER_COST: usize = 64;
const READ_COST: usize = 1 << 16;

pub enum Job {
    Score(Box<ScoreRequest>),
    Read(Read),
}

impl Job {
    fn cost(&self) -> u64 {
        (match self {
            Self::Score(score) => {
                let texts =
                    score.filters.as_ref().map_or(0, |it| it.texts.len() + it.contexts.len());
                texts + FILTER_COST * (1 + score.slots.len()) + score.keys.len()
            }
            Self::Read(_) => READ_COST,
        }) as u64
    }
}

pub struct ReadQueue<C> {
    /// By arrival.
    jobs: BTreeMap<u64, (C, Job)>,
    /// Each job's cost and arrival.
    by_cost: BTreeSet<(u64, u64)>,
    arrivals: u64,
    /// What the cheapest may still cost before the oldest is taken.
    allowance: u64,
}

impl<C> Default for ReadQueue<C> {
    fn default() -> Self {
        Self { jobs: BTreeMap::new(), by_cost: BTreeSet::new(), arrivals: 0, allowance: 0 }
    }
}

impl<C> ReadQueue<C> {
    pub fn len(&self) -> usize {
        self.jobs.len()
    }

    pub fn push(&mut self, caller: C, job: Job) {
        self.arrivals += 1;
        self.by_cost.insert((job.cost(), self.arrivals));
        self.jobs.insert(self.arrivals, (caller, job));
    }

    pub fn pop(&mut self) -> Option<(C, Job)> {
        let &(mut cost, mut arrival) = self.by_cost.first()?;
        if cost <= self.allowance {
            self.allowance -= cost;
        } else {
            let (&oldest, (_, job)) = self.jobs.first_key_value()?;
            (cost, arrival) = (job.cost(), oldest);
            self.allowance = cost;
        }
        self.by_cost.remove(&(cost, arrival));
        self.jobs.remove(&arrival)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn score(filters: usize) -> Job {
        Job::Score(Box::new(ScoreRequest { slots: vec![1; filters], ..ScoreRequest::default() }))
    }

    #[test]
    fn small_requests_pass_a_large_one_until_they_have_cost_as_much_as_the_last() {
        let mut read_queue = ReadQueue::default();
        (0..2).for_each(|_| read_queue.push("large", score(199)));
        read_queue.pop();
        let passed = (0..1000).take_while(|_| {
            read_queue.push("small", score(1));
            read_queue.pop().unwrap().0 == "small"
        });
        assert_eq!(passed.count(), 100);
    }

    #[test]
    fn a_small_request_waits_for_one_large_one_however_many_are_in_line() {
        for taken in 0..8 {
            let mut read_queue = ReadQueue::default();
            (0..32).for_each(|_| read_queue.push("large", score(199)));
            (0..taken).for_each(|_| drop(read_queue.pop()));
            read_queue.push("small", score(1));
            let place = std::iter::from_fn(|| read_queue.pop()).position(|it| it.0 == "small");
            assert!(place.unwrap() <= 1);
        }
    }
}
