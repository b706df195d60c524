//! An expected day, and what `forecast` and `adaptive` take from it.

use std::collections::BTreeMap;
use std::ops::Range;

use allot_api::v1::{BidderUpdate, PlannedQuery, PlannedShare, PutPlanRequest};
use allot_auction::{Micros, Text};
use allot_protocol::limits::PROFILE_PARTS;
use allot_protocol::{AuctionParams, Settings, WHOLE_PPM};

use crate::Error;
use crate::hindsight::Builder;
use crate::log::DAY_SECONDS;
use crate::scenario::bill_at_once;

/// An interior-point solver leaves traces of this size where it means nothing.
const LEAST_SHARE: f64 = 1e-4;

/// How often each query comes, and when traffic does.
#[derive(Debug, Default)]
pub struct Forecast {
    counts: BTreeMap<String, f64>,
    /// Empty until a query has a time.
    week: Vec<u64>,
    span: Option<(i64, i64)>,
    /// Some time is more than a date.
    has_times_of_day: bool,
}

/// The best allocation of an expected day.
#[derive(Debug)]
pub struct Plan {
    pub request: PutPlanRequest,
    /// What it earns if the day comes as expected.
    pub revenue: Micros,
    /// If not, the LP was too large and the plan is approximate.
    pub is_optimal: bool,
}

impl Forecast {
    /// Takes in a query that came `count` times.
    pub fn add(&mut self, query: String, time: Option<i64>, count: u64) {
        *self.counts.entry(Text::new(query).as_str().into()).or_default() += count as f64;
        if let Some(time) = time {
            self.week.resize(7 * PROFILE_PARTS, 0);
            // 1970 began on a Thursday.
            let second = (time.rem_euclid(7 * DAY_SECONDS) + 3 * DAY_SECONDS) % (7 * DAY_SECONDS);
            let part = &mut self.week[(second * PROFILE_PARTS as i64 / DAY_SECONDS) as usize];
            *part = part.saturating_add(count);
            self.has_times_of_day |= time % DAY_SECONDS != 0;
            let (first, last) = self.span.unwrap_or((time, time));
            self.span = Some((first.min(time), last.max(time)));
        }
    }

    /// One of its queries, normalized.
    pub fn example(&self) -> &str {
        self.counts.keys().next().map_or("", String::as_str)
    }

    /// Queries by quarter of an hour from midnight UTC. Empty if none had a time of day.
    pub fn profile(&self) -> Vec<u64> {
        let sum = |part| {
            self.week()
                .iter()
                .skip(part)
                .step_by(PROFILE_PARTS)
                .copied()
                .fold(0, u64::saturating_add)
        };
        (0..self.week().len() / 7).map(sum).collect()
    }

    /// The same for each weekday, from Monday.
    pub fn week(&self) -> &[u64] {
        if self.has_times_of_day { &self.week } else { &[] }
    }

    /// Solves the LP for the average day, among the bidders that run at some time in `period`.
    pub fn plan(
        &self,
        bidders: &[BidderUpdate],
        settings: Settings,
        slots: usize,
        period: Range<i64>,
    ) -> Result<Plan, Error> {
        if self.counts.is_empty() {
            return Err(Error::NoQueries);
        }
        let mut bidders = bidders.to_vec();
        bidders.iter_mut().for_each(bill_at_once);
        let seconds = self.span.map_or(0.0, |(first, last)| last as f64 - first as f64);
        // A last date stands for all of its day.
        let last_day = if self.has_times_of_day { 0.0 } else { 1.0 };
        let days = ((seconds / DAY_SECONDS as f64).round() + last_day).max(1.0);
        let (texts, counts): (Vec<_>, Vec<_>) =
            self.counts.iter().map(|(text, count)| (text.as_str(), count / days)).unzip();
        let mut builder = Builder::new(&bidders, settings, slots, period.clone())?;
        let requests: Vec<_> =
            texts.iter().map(|text| AuctionParams::of_text(Text::new(*text))).collect();
        builder.add(period.start, &Vec::from_iter(&requests), &counts);

        let Builder { problem, owners, .. } = builder;
        let solution = problem.solve();
        let queries = texts.into_iter().zip(&problem.demands).map(|(query, demand)| {
            let used = demand.edges.clone().filter(|edge| solution.shares[*edge] >= LEAST_SHARE);
            let shares = used.map(|edge| PlannedShare {
                bidder_id: owners[problem.edges[edge].budget].to_string(),
                share_ppm: (solution.shares[edge] * f64::from(WHOLE_PPM)).round() as u32,
            });
            PlannedQuery { query: query.into(), shares: shares.collect() }
        });
        Ok(Plan {
            request: PutPlanRequest {
                queries: queries.filter(|it| !it.shares.is_empty()).collect(),
            },
            revenue: Micros::clamped(solution.value.round() as i64),
            is_optimal: solution.is_optimal,
        })
    }
}
