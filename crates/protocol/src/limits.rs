//! The limits on input, and the checks that name the one that is broken.

use std::borrow::Cow;

use allot_api::v1::{Bid, MatchType};
use allot_auction::{BidderId, ClickRate, MAX_ID_BYTES, Micros, Text, folded};

/// The start of the year 9000: late enough for anyone, and within every calendar's range.
pub const LATEST_TIME: i64 = 221_845_392_000;
pub const QUERY_BYTES: usize = 2048;
pub const KEYWORD_BYTES: usize = 512;
/// Normalizing can make text many times longer. A query or keyword may grow to this many times its
/// limit.
pub const NORMALIZED_GROWTH: usize = 2;
/// All of one bidder's keywords, once normalized. Text that does not grow never reaches it.
const KEYWORD_BYTES_PER_BIDDER: usize = MESSAGE_BYTES;
pub const SLOTS: usize = 100;
/// In one request.
pub const CANDIDATES: usize = 10_000;
pub const LABELS: usize = 100;
/// In one bidder's targeting.
pub const TARGETING_LABELS: usize = 1000;
/// Queries, events or bidders in one message.
pub const BATCH: usize = allot_api::limits::ITEMS;
/// The slots of all queries in one message.
pub const BATCH_SLOTS: usize = 100_000;
pub const BIDS_PER_BIDDER: usize = 200_000;
/// The bids of one edit.
pub const EDITED_BIDS: usize = 1000;
/// The rows of an explanation.
pub const EXPLAINED_BIDDERS: usize = 1000;
/// The ads of one bidder that an explanation looks at.
pub const EXPLAINED_ADS: usize = 10;
pub const BIDDERS_PER_PAGE: usize = 1000;
pub const REPORT_BIDDERS_PER_PAGE: usize = 100;
/// Wallets, refunds or the lines of a statement.
pub const ITEMS_PER_PAGE: usize = 1000;
/// A page of a breakdown ends with the day that brings it to this many rows.
pub const BREAKDOWN_ROWS_PER_PAGE: usize = 5000;
/// How many of its days a bidder's totals are kept for. It is well past the longest window of an event.
pub const REPORT_DAYS: u32 = 430;
const REASON_BYTES: usize = 1024;
/// The quarters of an hour in a traffic profile.
pub const PROFILE_PARTS: usize = 96;
/// One message from a client.
pub const MESSAGE_BYTES: usize = 32 << 20;
/// One message inside the cluster.
pub const CLUSTER_MESSAGE_BYTES: usize = 256 << 20;

/// A router holds a backup in memory to check it before it restores any of it.
pub const BACKUP_BYTES: usize = 4_000_000_000;

/// Checks an amount, and names it if it is wrong.
pub fn amount(name: &str, micros: i64) -> Result<Micros, String> {
    Micros::new(micros).map_err(|cause| format!("{name} {cause}"))
}

/// Checks the length of a text, and names it if it is too long.
pub fn length(name: &str, text: &str, limit: usize) -> Result<(), String> {
    match text.len() {
        bytes if bytes > limit => Err(format!("{name} has {bytes} bytes; the limit is {limit}")),
        _ => Ok(()),
    }
}

/// Checks the size of a list, and names it if it is too long.
pub fn count(name: &str, count: usize, limit: usize) -> Result<(), String> {
    if count > limit {
        Err(format!("{count} {name} are above the limit of {limit}"))
    } else {
        Ok(())
    }
}

/// Checks a label, and gives it as it is compared.
pub fn label(label: &str) -> Result<Cow<'_, str>, String> {
    length("a label", label, MAX_ID_BYTES)?;
    let is_folded = label.bytes().all(|it| it.is_ascii_graphic() && !it.is_ascii_uppercase());
    let label = if is_folded {
        label.into()
    } else {
        let label = folded(label);
        label
            .split_once(':')
            .map(|(key, value)| format!("{}:{}", key.trim(), value.trim()).into())
            .unwrap_or(label)
    };
    BidderId::check(&label).map(|()| label).map_err(|cause| format!("a label {cause}"))
}

pub fn bidder_id(id: &str) -> Result<(), String> {
    BidderId::check(id).map_err(|cause| format!("the bidder id {cause}"))
}

/// Files and flags take a bidder out of its wallet with `none`, so no wallet has that name.
pub fn wallet_id(id: &str) -> Result<(), String> {
    BidderId::check(id).map_err(|cause| format!("the wallet id {cause}"))?;
    match id.trim() {
        name if name.eq_ignore_ascii_case("none") => Err(format!("{id:?} stands for no wallet")),
        name if name != id => Err(format!("wallet id {id:?} begins or ends with a space")),
        _ => Ok(()),
    }
}

/// Checks a credit, a withdrawal or a refund.
pub fn transfer(micros: i64, key: &str, reason: &str) -> Result<(), String> {
    if amount("the amount", micros)? == Micros::ZERO {
        return Err("the amount is zero".into());
    }
    BidderId::check(key).map_err(|cause| format!("the key {cause}"))?;
    length("the reason", reason, REASON_BYTES)
}

/// The spelling of a zone in the IANA database.
pub fn time_zone(name: &str) -> Result<String, String> {
    length("the time zone", name, MAX_ID_BYTES)?;
    let zone = jiff::tz::TimeZone::get(name).ok();
    zone.as_ref().and_then(|zone| zone.iana_name()).map(str::to_owned).ok_or_else(|| {
        format!("time zone {name:?} is not an IANA name such as UTC or America/Sao_Paulo")
    })
}

/// Checks an operator's profile. An empty one takes the last away.
pub fn profile(traffic: &[u64]) -> Result<(), String> {
    match traffic.len() {
        0 => Ok(()),
        parts if !(7 * PROFILE_PARTS).is_multiple_of(parts) => Err(format!(
            "the profile has {parts} parts; give 24, 48, 96 or another number that divides 96, \
             or seven times as many for a week"
        )),
        _ if traffic.iter().all(|part| *part == 0) => Err("the profile has no traffic".into()),
        _ => Ok(()),
    }
}

pub fn bid(bid: &Bid) -> Result<(), String> {
    normalized_bytes(bid).map(drop)
}

/// Checks a bid, and gives the length of its normalized keyword.
fn normalized_bytes(bid: &Bid) -> Result<usize, String> {
    length("the keyword", &bid.keyword, KEYWORD_BYTES)?;
    let match_type = MatchType::try_from(bid.match_type)
        .map_err(|_| format!("match type {} is not known", bid.match_type))?;
    let keyword = Text::new(bid.keyword.as_str());
    match match_type {
        MatchType::Candidate if bid.negative => {
            return Err("a candidate bid cannot be negative".into());
        }
        MatchType::Candidate if bid.ad_id.is_empty() => {
            return Err("a candidate bid needs an ad".into());
        }
        MatchType::Candidate if !bid.keyword.is_empty() => {
            return Err("a candidate bid has no keyword".into());
        }
        MatchType::Candidate => {}
        MatchType::Label => drop(label(&bid.keyword)?),
        _ if keyword.as_str().is_empty() => return Err("the keyword is empty".into()),
        _ => {}
    }
    length("the normalized keyword", keyword.as_str(), NORMALIZED_GROWTH * KEYWORD_BYTES)?;
    if matches!(match_type, MatchType::Phrase | MatchType::Broad) && !keyword.has_words() {
        return Err(format!("keyword {:?} has no words to match", bid.keyword));
    }
    amount("the bid", bid.bid_micros)?;
    if !bid.ad_id.is_empty() {
        BidderId::check(&bid.ad_id).map_err(|cause| format!("the ad id {cause}"))?;
    }
    ClickRate::from_ppm(bid.click_rate_ppm).ok_or("the click rate is above 1")?;
    Ok(keyword.as_str().len())
}

pub(crate) fn bids(bids: &[Bid]) -> Result<(), String> {
    count("bids", bids.len(), BIDS_PER_BIDDER)?;
    let mut bytes = 0;
    (1..).zip(bids).try_for_each(|(at, bid)| {
        bytes += normalized_bytes(bid).map_err(|cause| format!("bid {at}: {cause}"))?;
        count("bytes of normalized keywords", bytes, KEYWORD_BYTES_PER_BIDDER)
    })
}
