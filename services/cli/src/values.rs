//! Reads the values of flags.

use allot_api::v1::Billing;
use allot_auction::Micros;
use allot_protocol::{BudgetDay, limits};

use crate::exit::Problem;

pub fn amount(text: &str) -> Result<Micros, String> {
    text.parse().map_err(|cause| format!("{text:?} {cause}"))
}

/// Such as `trail shoes=2.13`.
pub fn named_amount(text: &str) -> Result<(String, Micros), String> {
    let (name, number) =
        text.rsplit_once('=').ok_or("it needs an equals sign before the amount")?;
    Ok((name.into(), amount(number)?))
}

pub fn billing(text: &str) -> Result<Billing, String> {
    allot_protocol::parse_name(text)
}

pub fn switch(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "on" | "true" | "yes" => Ok(true),
        "off" | "false" | "no" => Ok(false),
        _ => Err(format!("{text:?} is not on or off")),
    }
}

/// Whole seconds, from `90`, `90s`, `5m`, `1h30m` or `2d`. A day is 24 hours.
pub fn seconds(text: &str) -> Result<i64, String> {
    let span = || {
        let days_are_24_hours = jiff::SpanRelativeTo::days_are_24_hours();
        text.parse::<jiff::Span>().ok()?.to_duration(days_are_24_hours).ok()
    };
    let whole = || span().filter(|it| it.subsec_nanos() == 0).map(|it| it.as_secs());
    text.parse().ok().or_else(whole).ok_or(format!("{text:?} is not a time such as 30s, 5m or 24h"))
}

/// The days that a command covers.
#[derive(Clone, clap::Args)]
pub struct DayFlags {
    /// The first day, as YYYY-MM-DD [default: the earliest that is kept]
    #[arg(long, value_name = "DAY", default_value = "", hide_default_value = true)]
    pub from: String,
    /// The last day [default: today]
    #[arg(long, value_name = "DAY", default_value = "", hide_default_value = true)]
    pub to: String,
}

impl DayFlags {
    pub fn in_order(self) -> Result<Self, Problem> {
        match [&self.from, &self.to].map(|it| it.parse::<BudgetDay>()) {
            [Ok(from), Ok(to)] if from > to => {
                Err(Problem::Input(format!("--from {from} is after --to {to}")))
            }
            _ => Ok(self),
        }
    }
}

/// A credit, a withdrawal or a refund.
#[derive(clap::Args)]
pub struct TransferFlags {
    #[arg(value_parser = amount, allow_negative_numbers = true)]
    pub amount: Micros,
    /// Names it, such as by a payment's id. A key counts once, so the command is safe to repeat
    #[arg(long)]
    pub key: String,
    /// Why, for the record
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub reason: String,
}

/// What every query's auction is given.
#[derive(Clone, Copy, clap::Args)]
pub struct AuctionFlags {
    /// The most ads for one query
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(0..=limits::SLOTS as i64))]
    pub slots: u32,
    /// The least bid per placement that takes part
    #[arg(long, value_name = "AMOUNT", default_value = "0", value_parser = amount)]
    #[arg(allow_negative_numbers = true)]
    pub reserve: Micros,
}
