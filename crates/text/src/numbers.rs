//! Money, counts and times.

use allot_auction::Micros;

/// Exact, with commas between thousands.
pub fn money(micros: i64) -> String {
    let plain = Micros::clamped(micros).to_string();
    let (whole, fraction) = plain.split_once('.').unwrap_or((&plain, ""));
    format!("{}.{fraction}", count(whole.parse().unwrap_or_default()))
}

/// The same for an amount that may be negative.
pub fn signed_money(micros: i64) -> String {
    format!("{}{}", if micros < 0 { "-" } else { "" }, money(micros.saturating_abs()))
}

/// Exact, for a spreadsheet.
pub fn plain_money(micros: i64) -> String {
    signed_money(micros).replace(',', "")
}

pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// A count with its noun, which is given in the singular: "1 query", "2,000 queries".
pub fn quantity(number: u64, noun: &str) -> String {
    match noun.strip_suffix("ry") {
        _ if number == 1 => format!("1 {noun}"),
        Some(stem) => format!("{} {stem}ries", count(number)),
        None => format!("{} {noun}s", count(number)),
    }
}

pub fn time(seconds: i64) -> String {
    jiff::Timestamp::from_second(seconds).map_or_else(|_| seconds.to_string(), |it| it.to_string())
}

/// An estimate of an amount, rounded up to a hundredth of the unit, or to two figures if it is small.
pub fn rough_money(micros: i64) -> String {
    let unit = 10_i64.pow(micros.max(1).ilog10().saturating_sub(1).min(4));
    money(micros.saturating_add(unit - 1) / unit * unit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_of_a_thing_is_in_the_singular() {
        let said = [(0, "bid"), (1, "bid"), (1, "query"), (2000, "query"), (2, "day")];
        assert_eq!(
            said.map(|(number, noun)| quantity(number, noun)),
            ["0 bids", "1 bid", "1 query", "2,000 queries", "2 days"]
        );
    }
}
