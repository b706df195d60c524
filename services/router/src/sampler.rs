//! Draws a few of a router's requests, for shards' leaders to diagnose bidders by.
//!
//! Each second begins by taking every request. The chance halves with each few that are taken, and a
//! sample stands for as many requests as that makes up for. So it costs little at any rate.

use std::sync::Mutex;

use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::{Sample, Samples};
use prost::Message;

use crate::cluster::Cluster;
use crate::lock::lock;
use crate::query::Query;

/// The chance halves after this much. A sample counts as at least a sixty-fourth of it.
const HALVING_BYTES: usize = 32 << 10;
const LEAST_BYTES: usize = HALVING_BYTES / 64;

pub struct Sampler(Mutex<State>);

struct State {
    taken: Vec<Sample>,
    /// One request in this many is taken.
    odds: u64,
    /// Since the chance last halved.
    bytes: usize,
    /// How many requests to pass over next.
    gap: usize,
    random: fastrand::Rng,
}

impl Sampler {
    pub fn new(seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        Self(Mutex::new(State { taken: Vec::new(), odds: 1, bytes: 0, gap: 0, random }))
    }

    pub fn offer(&self, mut queries: &[Query]) {
        let state = &mut *lock(&self.0);
        while let Some((query, later)) = queries.get(state.gap..).and_then(<[_]>::split_first) {
            queries = later;
            // One that is answered already was not valid.
            if !query.is_answered() {
                state.take(query.params.sample(state.odds));
            }
            let miss = 1.0 - 1.0 / state.odds as f64;
            state.gap = ((1.0 - state.random.f64()).ln() / miss.ln()) as usize;
        }
        state.gap -= queries.len();
    }

    /// Hands what has been taken to the leaders that are up.
    pub fn send(&self, cluster: &Cluster) {
        let samples = {
            let state = &mut *lock(&self.0);
            (state.odds, state.bytes, state.gap) = (1, 0, 0);
            std::mem::take(&mut state.taken)
        };
        for link in cluster.links().filter(|link| !samples.is_empty() && link.is_up()) {
            link.send(Request::Samples(Samples { samples: samples.clone() }), &[]);
        }
    }
}

impl State {
    fn take(&mut self, sample: Sample) {
        self.bytes += sample.encoded_len().max(LEAST_BYTES);
        self.taken.push(sample);
        if self.bytes >= HALVING_BYTES {
            (self.odds, self.bytes) = (self.odds.saturating_mul(2), 0);
        }
    }
}
