//! The columns of a log that have a request's candidates, labels, user and slot weights.
//!
//! A list is a JSON array, or items with spaces, commas, semicolons or bars between them.

use std::ops::RangeInclusive;

use allot_api::v1::{AllocateRequest, Candidate};
use allot_auction::{MAX_ID_BYTES, Micros};
use allot_protocol::limits;
use serde_json::Value;

use crate::cell::{boolean, rate_ppm};
use crate::error::quoted;
use crate::source::Row;

/// As keys, in the order of [`ContextColumns`].
pub(super) const NAMES: [&str; 7] = [
    "candidates",
    "candidatesonly",
    "labels",
    "userid",
    "slotweights",
    "slotweightsppm",
    "clickreservemicros",
];

#[derive(Default)]
pub(super) struct ContextColumns(pub [Option<usize>; NAMES.len()]);

impl ContextColumns {
    /// A request with no query yet, or `None` if the row has none of these.
    pub fn read(&self, row: &Row) -> Result<Option<Box<AllocateRequest>>, String> {
        let cells = self.0.map(|at| at.map_or("", |at| row.cell(at)));
        if cells.iter().all(|cell| cell.is_empty()) {
            return Ok(None);
        }
        let [candidates, only, labels, user_id, weights, weights_ppm, reserve] = cells;
        let ppm = |text: &str| whole("slot weight", text, 1..=1_000_000).map(|it| it as u32);
        let request = AllocateRequest {
            candidates: list(candidates, parse_candidate, candidate_of_json)?,
            candidates_only: !only.is_empty()
                && boolean(only)
                    .map_err(|cause| format!("candidates_only {} {cause}", quoted(only)))?,
            labels: list(labels, |it| Ok(it.into()), |it| Ok(text_of(it)))?,
            user_id: user_id.into(),
            slot_weights_ppm: match weights {
                "" => list(weights_ppm, ppm, |it| ppm(&text_of(it)))?,
                _ => list(weights, parse_slot_weight, |it| parse_slot_weight(&text_of(it)))?,
            },
            click_reserve_micros: if reserve.is_empty() {
                0
            } else {
                whole("click reserve", reserve, 0..=Micros::LIMIT.get())?
            },
            ..AllocateRequest::default()
        };
        limits::count("candidates", request.candidates.len(), limits::CANDIDATES)?;
        limits::count("labels", request.labels.len(), limits::LABELS)?;
        request.labels.iter().try_for_each(|label| limits::label(label).map(drop))?;
        limits::length("the user id", user_id, MAX_ID_BYTES)?;
        Ok(Some(request.into()))
    }
}

fn list<T>(
    cell: &str,
    of_text: impl Fn(&str) -> Result<T, String>,
    of_json: impl Fn(&Value) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    if cell.starts_with('[') {
        let items: Vec<Value> = serde_json::from_str(cell)
            .map_err(|_| format!("list {} is not a JSON array", quoted(cell)))?;
        return items.iter().map(of_json).collect();
    }
    let (mut items, mut rest) = (Vec::with_capacity(cell.len() / 8), cell);
    while !rest.is_empty() {
        let end =
            rest.bytes().position(|it| matches!(it, b' ' | b',' | b';' | b'|' | b'\t' | b'\n'));
        let (item, after) = rest.split_at(end.unwrap_or(rest.len()));
        if !item.is_empty() {
            items.push(of_text(item)?);
        }
        rest = after.get(1..).unwrap_or_default();
    }
    Ok(items)
}

fn text_of(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn fraction(name: &str, text: &str) -> Result<u32, String> {
    rate_ppm(text, false)
        .map_err(|_| format!("{name} {} is not above 0 and at most 1, or 100%", quoted(text)))
}

fn whole(name: &str, text: &str, range: RangeInclusive<i64>) -> Result<i64, String> {
    let (least, most) = (range.start(), range.end());
    let number = text.parse().ok().filter(|it| range.contains(it));
    number.ok_or_else(|| {
        format!("{name} {} is not a whole number from {least} to {most}", quoted(text))
    })
}

/// Reads `0.5` or `50%`, as parts per million.
pub fn parse_slot_weight(text: &str) -> Result<u32, String> {
    fraction("slot weight", text)
}

/// Reads an ad, perhaps with its click rate and its quality, as in `boot-7@2%*0.8`.
pub fn parse_candidate(text: &str) -> Result<Candidate, String> {
    let mut ad_id = text.trim();
    if !ad_id.bytes().any(|it| matches!(it, b'@' | b'*')) {
        return checked(Candidate { ad_id: ad_id.into(), ..Candidate::default() });
    }
    let mut take = |mark: char, name: &str| {
        let is_number =
            |it: &(&str, &str)| it.1.starts_with(|c: char| c.is_ascii_digit() || c == '.');
        ad_id.rsplit_once(mark).filter(is_number).map_or(Ok(0), |(before, number)| {
            ad_id = before;
            fraction(name, number)
        })
    };
    let (quality_ppm, click_rate_ppm) = (take('*', "quality")?, take('@', "click rate")?);
    checked(Candidate { ad_id: ad_id.into(), click_rate_ppm, quality_ppm })
}

/// An ad, or an object with the fields of the message.
fn candidate_of_json(value: &Value) -> Result<Candidate, String> {
    let Value::Object(fields) = value else {
        return checked(Candidate { ad_id: text_of(value), ..Candidate::default() });
    };
    let mut candidate = Candidate::default();
    for (name, value) in fields {
        let ppm = || match value {
            Value::Null => Ok(0),
            _ => whole(name, &text_of(value), 0..=1_000_000).map(|it| it as u32),
        };
        match name.as_str() {
            "ad_id" | "adId" => candidate.ad_id = text_of(value),
            "click_rate_ppm" | "clickRatePpm" => candidate.click_rate_ppm = ppm()?,
            "quality_ppm" | "qualityPpm" => candidate.quality_ppm = ppm()?,
            _ => {
                return Err(format!(
                    "a candidate has {}; its keys are ad_id, click_rate_ppm and quality_ppm",
                    quoted(name)
                ));
            }
        }
    }
    checked(candidate)
}

fn checked(candidate: Candidate) -> Result<Candidate, String> {
    limits::length("a candidate's ad", &candidate.ad_id, MAX_ID_BYTES)?;
    (!candidate.ad_id.is_empty()).then_some(candidate).ok_or_else(|| "a candidate has no ad".into())
}
