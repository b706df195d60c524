//! A query log in memory: each distinct text once, and twelve bytes for each query.

use std::ops::Range;

use allot_auction::Text;
use foldhash::HashMap;

use crate::Error;

pub(crate) const DAY_SECONDS: i64 = 24 * 3600;

/// Normalized queries in the order of their times. Never empty.
#[derive(Clone, Debug)]
pub struct Log {
    pub(crate) texts: Vec<Text>,
    /// Positions in `texts`.
    pub(crate) queries: Vec<u32>,
    pub(crate) times: Vec<i64>,
    /// The times are the log's own.
    pub(crate) timed: bool,
}

impl Log {
    /// Queries with no times are spread evenly over the UTC day that `today` is in.
    pub fn new(
        lines: impl IntoIterator<Item = (String, Option<i64>)>,
        today: i64,
    ) -> Result<Self, Error> {
        let (mut texts, mut known) = (Vec::new(), HashMap::default());
        let (mut queries, mut times, mut untimed) = (Vec::new(), Vec::new(), None);
        for (place, (text, time)) in (1..).zip(lines) {
            queries.push(*known.entry(Text::new(text)).or_insert_with_key(|text: &Text| {
                texts.push(text.clone());
                texts.len() as u32 - 1
            }));
            match time {
                Some(time @ 0..=allot_protocol::limits::LATEST_TIME) => times.push(time),
                Some(_) => return Err(Error::TimeOutOfRange(place)),
                None => untimed = untimed.or(Some(place)),
            }
        }
        let timed = !times.is_empty();
        match untimed {
            None if !timed => return Err(Error::NoQueries),
            Some(place) if timed => return Err(Error::MissingTime(place)),
            Some(_) => {
                let (midnight, count) = (today - today % DAY_SECONDS, queries.len() as i64);
                times = (0..count).map(|place| midnight + place * DAY_SECONDS / count).collect();
            }
            None if times.is_sorted() => {}
            None => {
                let mut pairs: Vec<_> = times.into_iter().zip(queries).collect();
                pairs.sort_by_key(|(time, _)| *time);
                (times, queries) = pairs.into_iter().unzip();
            }
        }
        Ok(Self { texts, queries, times, timed })
    }

    pub fn count(&self) -> usize {
        self.queries.len()
    }

    /// Each normalized query with its time.
    pub fn iter(&self) -> impl Iterator<Item = (&str, i64)> {
        let text = |query: &u32| self.texts[*query as usize].as_str();
        self.queries.iter().map(text).zip(self.times.iter().copied())
    }

    /// From the first query to just after the last, or the whole day that they were spread over.
    pub fn period(&self) -> Range<i64> {
        let (first, last) = (self.times[0], self.times[self.count() - 1]);
        first..if self.timed { last + 1 } else { first + DAY_SECONDS }
    }

    /// How many queries come before a time.
    pub(crate) fn before(&self, time: i64) -> usize {
        self.times.partition_point(|it| *it < time)
    }

    /// The distinct texts among some queries, and for each query its position among those.
    pub(crate) fn distinct(&self, queries: Range<usize>) -> (Vec<&str>, Vec<usize>) {
        let (mut texts, mut known) = (Vec::new(), HashMap::default());
        let positions = self.queries[queries].iter().map(|query| {
            *known.entry(query).or_insert_with(|| {
                texts.push(self.texts[*query as usize].as_str());
                texts.len() - 1
            })
        });
        let positions = positions.collect();
        (texts, positions)
    }
}
