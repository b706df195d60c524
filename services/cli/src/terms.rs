//! A bidder's terms on the command line: their flags, their text and their JSON.

use allot_api::v1::{Billing, Pacing};
use allot_auction::Micros;
use allot_protocol::{BidderTerms, TermsUpdate, limits, name_of};
use serde_json::{Value, json};

use crate::output::{money, time};
use crate::values;

#[derive(clap::Args)]
pub struct TermFlags {
    #[arg(long, visible_alias = "budget", value_name = "AMOUNT", value_parser = values::amount)]
    #[arg(allow_negative_numbers = true)]
    daily_budget: Option<Micros>,
    /// An amount, or none
    #[arg(long, value_name = "AMOUNT", allow_negative_numbers = true)]
    lifetime_budget: Option<String>,
    /// allocation, impression or click
    #[arg(long, value_name = "MODE", value_parser = values::billing)]
    billing: Option<Billing>,
    /// smooth spreads the budget over the day's traffic, even over its hours; asap holds none back
    #[arg(long, value_name = "MODE", value_parser = allot_protocol::parse_name::<Pacing>)]
    pacing: Option<Pacing>,
    /// An IANA name; it takes over when the current budget day ends
    #[arg(long, value_name = "ZONE", value_parser = limits::time_zone)]
    time_zone: Option<String>,
    /// A day or a time, in the bidder's zone unless it has an offset, or none
    #[arg(long, value_name = "TIME")]
    start: Option<String>,
    /// The same; a day counts to its end
    #[arg(long, value_name = "TIME")]
    end: Option<String>,
    /// Labels such as 'country:de country:at -device:tv', or none
    #[arg(long, value_name = "LABELS", allow_hyphen_values = true)]
    targeting: Option<String>,
    /// Weekly hours in its zone, such as 'mon-fri 09:00-17:30', or none
    #[arg(long, value_name = "HOURS")]
    schedule: Option<String>,
    /// The most placements for one user, such as 3/24h, or none
    #[arg(long, value_name = "CAP")]
    frequency_cap: Option<String>,
    /// How many slots of one request it may fill, with different ads
    #[arg(long, value_name = "N")]
    max_slots: Option<u32>,
    /// The wallet that it spends from, or none
    #[arg(long, value_name = "ID")]
    wallet: Option<String>,
}

impl TermFlags {
    /// `zone_now` is the bidder's, for times that have no offset.
    pub fn update(self, zone_now: &str) -> Result<TermsUpdate, String> {
        let zone = self.time_zone.as_deref().unwrap_or(zone_now);
        Ok(TermsUpdate {
            daily_budget: self.daily_budget,
            lifetime_budget: limit(self.lifetime_budget, values::amount)?,
            billing: self.billing,
            pacing: self.pacing,
            paused: None,
            start: limit(self.start, |it| allot_import::parse_time(it, zone, false))?,
            end: limit(self.end, |it| allot_import::parse_time(it, zone, true))?,
            zone: self.time_zone,
            targeting: limit(self.targeting, |it| parsed("the targeting", it))?,
            schedule: limit(self.schedule, |it| parsed("the schedule", it))?,
            frequency_cap: limit(self.frequency_cap, |it| parsed("the frequency cap", it))?,
            max_slots: self.max_slots,
            wallet: limit(self.wallet, |it| limits::wallet_id(it).map(|()| it.into()))?,
        })
    }
}

fn parsed<T: std::str::FromStr<Err = String>>(name: &str, text: &str) -> Result<T, String> {
    text.parse().map_err(|cause| format!("{name} {cause}"))
}

/// Reads a flag that `none` removes.
fn limit<T>(
    flag: Option<String>,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<Option<T>>, String> {
    flag.map(|text| (text != "none").then(|| parse(&text)).transpose()).transpose()
}

/// Each term's name and value, for people. A limit that is not set has no value.
pub fn as_text(terms: BidderTerms) -> [(&'static str, Option<String>); 13] {
    let BidderTerms {
        daily_budget,
        lifetime_budget,
        billing,
        pacing,
        zone,
        paused,
        start,
        end,
        targeting,
        schedule,
        frequency_cap,
        max_slots,
        wallet,
    } = terms;
    [
        ("daily budget", Some(money(daily_budget.get()))),
        ("lifetime budget", lifetime_budget.map(|it| money(it.get()))),
        ("billing", Some(name_of(billing))),
        ("pacing", Some(name_of(pacing))),
        ("time zone", Some(zone)),
        ("paused", Some(paused.to_string())),
        ("start", start.map(time)),
        ("end", end.map(time)),
        ("targeting", targeting.map(|it| it.to_string())),
        ("schedule", schedule.map(|it| it.to_string())),
        ("frequency cap", frequency_cap.map(|it| it.to_string())),
        ("max slots", Some(max_slots.to_string())),
        ("wallet", wallet),
    ]
}

pub fn as_json(terms: BidderTerms) -> Value {
    let BidderTerms {
        daily_budget,
        lifetime_budget,
        billing,
        pacing,
        zone,
        paused,
        start,
        end,
        targeting,
        schedule,
        frequency_cap,
        max_slots,
        wallet,
    } = terms;
    json!({
        "daily_budget_micros": daily_budget.get(),
        "lifetime_budget_micros": lifetime_budget.map(Micros::get),
        "billing": name_of(billing),
        "pacing": name_of(pacing),
        "time_zone": zone,
        "paused": paused,
        "start": start.map(time),
        "end": end.map(time),
        "targeting": targeting.map(|it| it.to_string()),
        "schedule": schedule.map(|it| it.to_string()),
        "frequency_cap": frequency_cap.map(|it| it.to_string()),
        "max_slots": max_slots,
        "wallet": wallet,
    })
}
