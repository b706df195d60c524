//! Click rates, as fractions or percentages.

use allot_auction::ClickRate;

use super::narrow;
use super::number::Digits;
use crate::Decimal;
use crate::error::quoted;

const EXPECTED: &str = "is not above 0 and at most 1; write it as 0.025 or 2.5%";

/// Reads `0.025` or `2.5%`, to the nearest part per million above zero.
pub fn parse_click_rate(text: &str) -> Result<ClickRate, String> {
    let rate = rate_ppm(text, false).ok().and_then(ClickRate::from_ppm);
    rate.ok_or_else(|| format!("click rate {} {EXPECTED}", quoted(text)))
}

/// Parts per million. `in_percent` is for a column whose header has the percent sign.
pub(crate) fn rate_ppm(text: &str, in_percent: bool) -> Result<u32, String> {
    let text = narrow(text);
    let percent = text.trim().strip_suffix('%');
    let number = percent.unwrap_or(&text).trim();
    // No rate reaches a thousand, so either mark is a decimal mark.
    let decimal = if number.contains(',') { Decimal::Comma } else { Decimal::Point };
    Digits::read(number, decimal)
        .filter(|digits| !digits.is_zero())
        .and_then(|it| {
            it.shifted(if in_percent || percent.is_some() { -2 } else { 0 }).millionths()
        })
        .and_then(|ppm| u32::try_from(ppm.max(1)).ok())
        .filter(|ppm| ClickRate::from_ppm(*ppm).is_some())
        .ok_or_else(|| EXPECTED.into())
}
