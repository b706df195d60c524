//! Words from a fixed list, whatever their case, spacing and punctuation.

use std::borrow::Cow;

use allot_api::v1::{Billing, MatchType, Pacing};
use unicode_normalization::UnicodeNormalization;

/// Turns full-width letters and digits, and no-break spaces, into ordinary ones.
pub(crate) fn narrow(text: &str) -> Cow<'_, str> {
    if text.is_ascii() { text.into() } else { text.nfkc().collect::<String>().into() }
}

/// What is left of a word to compare: `Max. CPC` is `maxcpc`.
pub(crate) fn key(text: &str) -> String {
    narrow(text).chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

pub(crate) fn billing(text: &str) -> Result<Billing, String> {
    allot_protocol::parse_name(&key(text)).or(Err("is not allocation, impression or click".into()))
}

pub(crate) fn pacing(text: &str) -> Result<Pacing, String> {
    allot_protocol::parse_name(&key(text)).or(Err("is not asap, even or smooth".into()))
}

pub(crate) fn boolean(text: &str) -> Result<bool, String> {
    match key(text).as_str() {
        "true" | "t" | "yes" | "y" | "1" | "x" | "on" => Ok(true),
        "false" | "f" | "no" | "n" | "0" | "off" => Ok(false),
        _ => Err("is not yes or no".into()),
    }
}

/// What a match cell says.
#[derive(Clone, Copy, Default)]
pub(crate) struct Matching {
    pub match_type: Option<MatchType>,
    pub negative: bool,
    /// The negative is for a whole campaign, whatever ad group its row names.
    pub whole_campaign: bool,
}

impl Matching {
    pub fn read(text: &str) -> Result<Self, String> {
        let key = key(text);
        let whole_campaign = key.starts_with("campaignnegative");
        let rest = if whole_campaign { &key["campaign".len()..] } else { &key };
        let negated = rest.strip_prefix("negative").or(rest.strip_suffix("negative"));
        let name = negated.unwrap_or(rest);
        let match_type = match name.strip_suffix("match").unwrap_or(name) {
            "exact" => Some(MatchType::Exact),
            "phrase" => Some(MatchType::Phrase),
            "broad" => Some(MatchType::Broad),
            "candidate" => Some(MatchType::Candidate),
            "label" => Some(MatchType::Label),
            "" if negated.is_some() => None,
            _ => {
                return Err("is not exact, phrase or broad, or one of those after negative-, nor candidate or label; --value can translate it".into());
            }
        };
        Ok(Self { match_type, negative: negated.is_some(), whole_campaign })
    }
}

/// Whether a bidder, ad group or keyword runs. The greater state stops it more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum State {
    Active,
    Paused,
    Removed,
}

impl State {
    pub fn read(text: &str) -> Result<Self, String> {
        match key(text).as_str() {
            "active" | "enabled" | "on" | "running" | "pending" | "approved" => Ok(Self::Active),
            // Microsoft's word for a campaign that has spent today's budget.
            "budgetpaused" => Ok(Self::Active),
            key if key.starts_with("eligible") || key.starts_with("limited") => Ok(Self::Active),
            "paused"
            | "inactive"
            | "disabled"
            | "off"
            | "ended"
            | "noteligible"
            | "disapproved"
            | "expired"
            | "suspended"
            | "budgetandmanualpaused" => Ok(Self::Paused),
            "removed" | "deleted" | "archived" => Ok(Self::Removed),
            _ => Err("is not active, enabled, paused or removed; --value can translate it".into()),
        }
    }
}
