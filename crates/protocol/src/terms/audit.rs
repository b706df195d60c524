//! An update of a bidder, as the audit log gives it.

use allot_api::v1::BidderUpdate;

use crate::name_of;

/// The bidder and the fields that are set, as they were sent. A list of bids is
/// given only by its length.
pub fn describe_update(update: &BidderUpdate) -> String {
    let BidderUpdate {
        must_exist: _,
        id,
        bids,
        daily_budget_micros,
        lifetime_budget_micros,
        remove_lifetime_budget,
        billing,
        pacing,
        time_zone,
        paused,
        start_time,
        end_time,
        targeting,
        schedule,
        frequency_cap,
        max_slots,
        wallet,
        revision,
    } = update;
    let number = |value: &Option<i64>| value.map(|it| it.to_string());
    let text =
        |value: &Option<String>| value.as_ref().map(|it| format!("{:?}", format!("{it:.256}")));
    let fields = [
        ("daily_budget_micros", number(daily_budget_micros)),
        ("lifetime_budget_micros", number(lifetime_budget_micros)),
        ("lifetime_budget", remove_lifetime_budget.then(|| "none".into())),
        ("billing", (*billing != 0).then(|| name_of(update.billing()))),
        ("pacing", (*pacing != 0).then(|| name_of(update.pacing()))),
        ("time_zone", time_zone.as_ref().map(|zone| format!("{zone:.64}"))),
        ("paused", paused.map(|it| it.to_string())),
        ("start_time", number(start_time)),
        ("end_time", number(end_time)),
        ("targeting", text(targeting)),
        ("schedule", text(schedule)),
        ("frequency_cap", text(frequency_cap)),
        ("max_slots", max_slots.map(|it| it.to_string())),
        ("wallet", text(wallet)),
        ("revision", revision.map(|it| it.to_string())),
        ("bids", bids.as_ref().map(|list| list.bids.len().to_string())),
    ];
    let fields = fields.into_iter().filter_map(|(name, value)| Some(format!(" {name}={}", value?)));
    format!("{:?}{}", format!("{id:.256}"), fields.collect::<String>())
}
