//! Click rates, as fractions or percentages.

use allot_auction::{ClickRate, Micros};

/// Reads `0.025` or `2.5%`.
pub fn parse_click_rate(text: &str) -> Result<ClickRate, String> {
    let (number, per) = text.trim().strip_suffix('%').map_or((text, 1), |number| (number, 100));
    let ppm = number.trim().parse::<Micros>().ok().filter(|rate| rate.get() > 0);
    ppm.and_then(|rate| u32::try_from((rate.get() / per).max(1)).ok())
        .and_then(ClickRate::from_ppm)
        .ok_or_else(|| format!("{text:?} is not a click rate such as 0.025 or 2.5%"))
}
