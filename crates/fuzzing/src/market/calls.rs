//! Makes callers' messages out of bytes. Names come mostly from short lists, so that calls meet, and
//! numbers mostly from the ends of their ranges.

use allot_api::v1::{
    AllocateRequest, Bid, BidList, BidderUpdate, Candidate, GetReportRequest, GetStatementRequest,
    ListRefundsRequest, MatchType, PlannedQuery, PlannedShare, PutPlanRequest,
    UpdateSettingsRequest,
};
use allot_auction::Micros;
use allot_protocol::pb::read::Kind as Read;
use allot_protocol::{BreakdownPage, BudgetDay, limits};
use arbitrary::{Result, Unstructured};

use super::shard::START;

const WORDS: &[&str] = &["shoes", "red shoes", "shoe", "red", "crème", "靴 red", "?", ""];
const LABELS: &[&str] = &["country:de", "country:at", "device:tv"];
const ADS: &[&str] = &["", "x", "y", "z"];

pub fn list<'a, T>(
    input: &mut Unstructured<'a>,
    most: usize,
    mut item: impl FnMut(&mut Unstructured<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    (0..input.int_in_range(0..=most)?).map(|_| item(input)).collect()
}

pub fn maybe<'a, T>(
    input: &mut Unstructured<'a>,
    item: impl FnOnce(&mut Unstructured<'a>) -> Result<T>,
) -> Result<Option<T>> {
    (input.int_in_range(0..=3)? == 3).then(|| item(input)).transpose()
}

/// Mostly one of the `usual` texts.
fn text(input: &mut Unstructured<'_>, usual: &[&str]) -> Result<String> {
    match input.arbitrary::<u8>()? {
        choice @ ..240 => Ok(usual[usize::from(choice) % usual.len()].into()),
        _ => {
            let length = input.int_in_range(0..=24)?;
            Ok(String::from_utf8_lossy(input.bytes(length)?).into())
        }
    }
}

/// Mostly one of the `usual` numbers.
fn number<T: Copy + for<'a> arbitrary::Arbitrary<'a>>(
    input: &mut Unstructured<'_>,
    usual: &[T],
) -> Result<T> {
    match input.arbitrary::<u8>()? {
        choice @ ..240 => Ok(usual[usize::from(choice) % usual.len()]),
        _ => input.arbitrary(),
    }
}

pub fn id(input: &mut Unstructured<'_>) -> Result<String> {
    input.choose(&["a", "b", "c", "d"]).map(|id| (*id).into())
}

pub fn amount(input: &mut Unstructured<'_>) -> Result<i64> {
    let most = Micros::LIMIT.get();
    number(input, &[1_000_000, 0, 1, 7, 2_500_000, 100_000_000, most / 3, most])
}

fn ppm(input: &mut Unstructured<'_>) -> Result<u32> {
    number(input, &[0, 1, 20_000, 500_000, 999_999, 1_000_000])
}

fn seconds(input: &mut Unstructured<'_>) -> Result<u32> {
    number(input, &[1, 300, 86_400, 90 * 86_400])
}

fn time(input: &mut Unstructured<'_>) -> Result<i64> {
    number(input, &[0, 1, START, START + 1000, START + 100_000, limits::LATEST_TIME])
}

pub fn zone(input: &mut Unstructured<'_>) -> Result<String> {
    let zones =
        ["UTC", "Pacific/Kiritimati", "America/Havana", "Australia/Lord_Howe", "Etc/GMT+12"];
    input.choose(&zones).map(|zone| (*zone).into())
}

pub fn bid(input: &mut Unstructured<'_>) -> Result<Bid> {
    let match_type = *input.choose(&[
        MatchType::Broad,
        MatchType::Phrase,
        MatchType::Exact,
        MatchType::Candidate,
        MatchType::Label,
    ])?;
    Ok(Bid {
        keyword: match match_type {
            MatchType::Candidate => String::new(),
            MatchType::Label => text(input, LABELS)?,
            _ => text(input, WORDS)?,
        },
        match_type: match_type.into(),
        negative: input.int_in_range(0..=7)? == 7,
        bid_micros: amount(input)?,
        ad_id: text(input, ADS)?,
        click_rate_ppm: ppm(input)?,
    })
}

pub fn bidder(input: &mut Unstructured<'_>) -> Result<BidderUpdate> {
    let bids = list(input, 4, bid)?;
    Ok(BidderUpdate {
        id: id(input)?,
        bids: (!bids.is_empty()).then_some(BidList { bids }),
        daily_budget_micros: Some(amount(input)?),
        billing: input.int_in_range(0..=3)?,
        pacing: input.int_in_range(0..=3)?,
        lifetime_budget_micros: maybe(input, amount)?,
        time_zone: maybe(input, zone)?,
        paused: maybe(input, Unstructured::arbitrary)?,
        start_time: maybe(input, time)?,
        end_time: maybe(input, time)?,
        targeting: maybe(input, |input| text(input, &["", "country:de", "-device:tv"]))?,
        schedule: maybe(input, |input| {
            text(input, &["", "weekends", "23:59-00:01", "11:00-13:00"])
        })?,
        frequency_cap: maybe(input, |input| text(input, &["", "1/s", "2/24h", "1000/90d"]))?,
        max_slots: maybe(input, |input| number(input, &[1, 2, 100]))?,
        wallet: maybe(input, |input| text(input, &["", "a", "b"]))?,
        ..BidderUpdate::default()
    })
}

pub fn request(input: &mut Unstructured<'_>) -> Result<AllocateRequest> {
    let plain = AllocateRequest {
        query: text(input, WORDS)?,
        slots: number(input, &[1, 2, 3, 100])?,
        reserve_micros: maybe(input, amount)?.unwrap_or(0),
        ..AllocateRequest::default()
    };
    if !input.arbitrary()? {
        return Ok(plain);
    }
    let candidate = |input: &mut Unstructured<'_>| {
        let ad_id = text(input, &ADS[1..])?;
        Ok(Candidate { ad_id, click_rate_ppm: ppm(input)?, quality_ppm: ppm(input)? })
    };
    Ok(AllocateRequest {
        candidates: list(input, 3, candidate)?,
        candidates_only: input.int_in_range(0..=3)? == 3,
        labels: list(input, 2, |input| text(input, LABELS))?,
        user_id: text(input, ADS)?,
        slot_weights_ppm: list(input, 2, |input| Ok(ppm(input)?.max(1)))?,
        click_reserve_micros: maybe(input, amount)?.unwrap_or(0),
        ..plain
    })
}

pub fn settings(input: &mut Unstructured<'_>) -> Result<UpdateSettingsRequest> {
    Ok(UpdateSettingsRequest {
        policy: input.int_in_range(0..=8)?,
        pricing: input.int_in_range(0..=4)?,
        click_rates: input.int_in_range(0..=2)?,
        close_variants: input.int_in_range(0..=19)?,
        ignore_accents: maybe(input, Unstructured::arbitrary)?,
        reserve_micros: maybe(input, amount)?,
        click_reserve_micros: maybe(input, amount)?,
        hold_seconds: maybe(input, seconds)?,
        impression_window_seconds: maybe(input, seconds)?,
        click_window_seconds: maybe(input, seconds)?,
        conversion_window_seconds: maybe(input, seconds)?,
        slabs: maybe(input, |input| number(input, &[2, 1_000_000]))?,
        representatives: maybe(input, |input| number(input, &[1, 1000]))?,
        trust_percent: maybe(input, |input| number(input, &[100, 10_000]))?,
        default_click_rate_ppm: maybe(input, ppm)?,
        max_capped_users: maybe(input, |input| number(input, &[1, 2, 1000]))?,
        breakdown_days: maybe(input, |input| number(input, &[0, 1, limits::REPORT_DAYS]))?,
        ..UpdateSettingsRequest::default()
    })
}

pub fn plan(input: &mut Unstructured<'_>) -> Result<PutPlanRequest> {
    let share = |input: &mut Unstructured<'_>| {
        Ok(PlannedShare { bidder_id: id(input)?, share_ppm: ppm(input)? })
    };
    let query = |input: &mut Unstructured<'_>| {
        Ok(PlannedQuery { query: text(input, WORDS)?, shares: list(input, 3, share)? })
    };
    Ok(PutPlanRequest { queries: list(input, 3, query)? })
}

/// The reads that take days and page tokens, as far as a router would pass them on.
pub fn reads(input: &mut Unstructured<'_>) -> Result<Vec<Read>> {
    let mut day = || {
        let day = text(input, &["", "2026-03-01", "0000-01-01", "9999-12-31"])?;
        Ok(if day.parse::<BudgetDay>().is_ok() { day } else { String::new() })
    };
    let (first_day, last_day) = (day()?, day()?);
    let page_token = text(input, &["", "a", "1", "2026-03-01 a", "18446744073709551615"])?;
    let report = GetReportRequest {
        bidder_id: maybe(input, id)?.unwrap_or_default(),
        first_day: first_day.clone(),
        last_day: last_day.clone(),
        page_size: input.int_in_range(1..=100)?,
        page_token: page_token.clone(),
        by: input.int_in_range(0..=4)?,
    };
    let is_valid =
        report.by == 0 || page_token.is_empty() || page_token.parse::<BreakdownPage>().is_ok();
    let mut reads = vec![
        Read::Refunds(ListRefundsRequest { bidder_id: id(input)?, page_token: page_token.clone() }),
        Read::Statement(GetStatementRequest {
            wallet_id: id(input)?,
            first_day,
            last_day,
            page_token,
        }),
    ];
    reads.extend(is_valid.then_some(Read::Report(report)));
    Ok(reads)
}
