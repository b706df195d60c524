//! A query log in memory: each distinct request once, and twelve bytes for each query.

use std::ops::Range;

use allot_api::v1::AllocateRequest;
use allot_auction::Text;
use allot_protocol::AuctionParams;
use foldhash::HashMap;

use crate::Error;

pub(crate) const DAY_SECONDS: i64 = 24 * 3600;

/// Normalized queries in the order of their times. Never empty.
#[derive(Clone, Debug)]
pub struct Log {
    requests: Vec<AuctionParams>,
    /// Positions in `requests`.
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
        let lines = lines
            .into_iter()
            .map(|(text, time)| Ok((AuctionParams::of_text(Text::new(text)), time)));
        Self::of_params(lines, today)
    }

    /// The same for whole requests. Their slots are the scenario's to set.
    pub fn of_requests(
        lines: impl IntoIterator<Item = (AllocateRequest, Option<i64>)>,
        today: i64,
    ) -> Result<Self, Error> {
        let lines = lines
            .into_iter()
            .map(|(request, time)| Ok((AuctionParams::of_request(request)?.0, time)));
        Self::of_params(lines, today)
    }

    fn of_params(
        lines: impl Iterator<Item = Result<(AuctionParams, Option<i64>), String>>,
        today: i64,
    ) -> Result<Self, Error> {
        let mut known = HashMap::default();
        let (mut queries, mut times, mut untimed) = (Vec::new(), Vec::new(), None);
        for (place, line) in (1..).zip(lines) {
            let (params, time) =
                line.map_err(|cause| Error::Refused(format!("query {place}: {cause}")))?;
            let next = known.len() as u32;
            queries.push(*known.entry(params).or_insert(next));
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
        let mut requests = vec![AuctionParams::default(); known.len()];
        known.into_iter().for_each(|(params, at)| requests[at as usize] = params);
        Ok(Self { requests, queries, times, timed })
    }

    /// Whether its requests have only queries.
    pub(crate) fn is_plain(&self) -> bool {
        self.requests.iter().all(AuctionParams::is_plain)
    }

    pub fn count(&self) -> usize {
        self.queries.len()
    }

    /// Each normalized query with its time.
    pub fn iter(&self) -> impl Iterator<Item = (&str, i64)> {
        let text = |query: &u32| self.requests[*query as usize].text.as_str();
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

    /// The distinct requests among some queries, and for each query its position among those.
    pub(crate) fn distinct(&self, queries: Range<usize>) -> (Vec<&AuctionParams>, Vec<usize>) {
        let (mut requests, mut known) = (Vec::new(), HashMap::default());
        let positions = self.queries[queries].iter().map(|query| {
            *known.entry(query).or_insert_with(|| {
                requests.push(&self.requests[*query as usize]);
                requests.len() - 1
            })
        });
        let positions = positions.collect();
        (requests, positions)
    }
}
