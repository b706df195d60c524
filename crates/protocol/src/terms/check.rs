//! The checks on an update of a bidder.

use std::str::FromStr;

use allot_api::v1::{BidderUpdate, Billing, Pacing};

use super::{FrequencyCap, Schedule, Targeting};
use crate::limits;

/// Checks all of an update that does not depend on the ledger, and corrects the spelling of its zone.
pub fn check_update(update: &mut BidderUpdate) -> Result<(), String> {
    limits::bidder_id(&update.id)?;
    check_fields(update).map_err(|cause| format!("bidder {:?}: {cause}", update.id))
}

fn check_fields(update: &mut BidderUpdate) -> Result<(), String> {
    let BidderUpdate {
        id: _,
        must_exist: _,
        paused: _,
        bids,
        daily_budget_micros,
        lifetime_budget_micros,
        remove_lifetime_budget,
        billing,
        pacing,
        time_zone,
        start_time,
        end_time,
        targeting,
        schedule,
        frequency_cap,
        max_slots,
        wallet,
        revision: _,
    } = update;
    limits::amount("the daily budget", daily_budget_micros.unwrap_or(0))?;
    limits::amount("the lifetime budget", lifetime_budget_micros.unwrap_or(0))?;
    if *remove_lifetime_budget && lifetime_budget_micros.is_some() {
        return Err("the lifetime budget is both set and removed".into());
    }
    Billing::try_from(*billing).map_err(|_| format!("billing {billing} is not known"))?;
    Pacing::try_from(*pacing).map_err(|_| format!("pacing {pacing} is not known"))?;
    if let Some(zone) = time_zone {
        *zone = limits::time_zone(zone)?;
    }
    let (start, end) = (start_time.unwrap_or(0), end_time.unwrap_or(0));
    if let Some(time) = [start, end].into_iter().find(|t| !(0..=limits::LATEST_TIME).contains(t)) {
        return Err(format!("{time} is not a time in seconds since 1970"));
    }
    if end > 0 && end <= start {
        return Err("the end time is not after the start time".into());
    }
    check_term::<Targeting>("targeting", targeting.as_deref())?;
    check_term::<Schedule>("schedule", schedule.as_deref())?;
    check_term::<FrequencyCap>("frequency cap", frequency_cap.as_deref())?;
    if let Some(slots) = max_slots.filter(|it| !(1..=limits::SLOTS as u32).contains(it)) {
        return Err(format!("max slots must be from 1 to {}, not {slots}", limits::SLOTS));
    }
    wallet.iter().filter(|it| !it.is_empty()).try_for_each(|it| limits::wallet_id(it))?;
    limits::bids(bids.as_ref().map_or(&[], |list| &list.bids))
}

fn check_term<T: FromStr<Err = String>>(name: &str, text: Option<&str>) -> Result<(), String> {
    let checked = text.filter(|it| !it.is_empty()).map(T::from_str).transpose();
    checked.map(drop).map_err(|cause| format!("the {name} {cause}"))
}
