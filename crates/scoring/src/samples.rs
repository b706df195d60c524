//! A bounded sample of requests, in which each stands for about as many as any other.

use allot_protocol::pb::Sample;
use prost::Message;

/// Each kept sample is drawn from a run of requests, and stands for the whole run. When there are too
/// many, the runs are made twice as long.
#[derive(Debug)]
pub struct SampleSet {
    kept: Vec<Sample>,
    /// Of the run that is not complete.
    open: Option<Sample>,
    run: u64,
    bytes: usize,
    most: usize,
    most_bytes: usize,
    /// Seeded, so that a simulator can run it.
    random: fastrand::Rng,
}

impl SampleSet {
    pub fn new(most: usize, most_bytes: usize) -> Self {
        let random = fastrand::Rng::with_seed(0);
        Self { kept: Vec::new(), open: None, run: 1, bytes: 0, most, most_bytes, random }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Sample> {
        self.kept.iter().chain(&self.open)
    }

    pub fn add(&mut self, sample: Sample) {
        self.draw(sample);
        while self.kept.len() > self.most || self.bytes > self.most_bytes && self.kept.len() > 1 {
            (self.run, self.bytes) = (self.run.saturating_mul(2), 0);
            std::mem::take(&mut self.kept).into_iter().for_each(|it| self.draw(it));
        }
    }

    fn draw(&mut self, sample: Sample) {
        let earlier = self.open.as_ref().map_or(0, |it| it.requests);
        let requests = earlier.saturating_add(sample.requests.max(1));
        let drawn = self.open.take().filter(|_| self.random.u64(..requests) < earlier);
        let drawn = Sample { requests, ..drawn.unwrap_or(sample) };
        if requests < self.run {
            self.open = Some(drawn);
        } else {
            self.bytes += drawn.encoded_len();
            self.kept.push(drawn);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_keeps_its_share_though_it_comes_in_step_with_the_runs() {
        let mut set = SampleSet::new(2000, usize::MAX);
        for at in 0..200_000 {
            let text = if at % 4 == 0 { "rare" } else { "usual" }.into();
            set.add(Sample { text, requests: 1, ..Sample::default() });
        }
        let sum = |text| set.iter().filter(|it| it.text == text).map(|it| it.requests).sum::<u64>();
        assert_eq!(sum("rare") + sum("usual"), 200_000);
        assert!(sum("rare").abs_diff(50_000) < 6000 && set.iter().count() <= 2001);
    }
}
