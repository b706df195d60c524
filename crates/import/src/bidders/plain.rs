//! A row of the plain layout: one bid, its bidder's terms, or both.

use allot_api::v1::{Bid, MatchType};
use allot_auction::Micros;

use super::BidderSet;
use super::campaigns::{Campaign, Campaigns, Group};
use super::entity::{flagged_state, matching};
use crate::cell::{Matching, State};
use crate::error::Error;
use crate::table::{Column, Doubt, Record};

/// The most that any column stops the row's bidder, and that column.
pub(super) fn bidder_state(record: &Record) -> Result<Option<(State, Column)>, Error> {
    let flag = [Column::Paused, Column::Enabled].into_iter().find(|it| record.header().has(*it));
    let mut states = vec![(flagged_state(record)?, flag.unwrap_or(Column::Operation))];
    for column in [Column::Status, Column::CampaignStatus] {
        states.push((record.read(column, State::read)?, column));
    }
    Ok(states
        .into_iter()
        .filter_map(|(state, column)| Some((state?, column)))
        .max_by_key(|it| it.0))
}

pub(super) fn add(
    record: &Record,
    campaigns: &Campaigns,
    bidders: &mut BidderSet,
) -> Result<(), Error> {
    let (id, place) = (record.text(Column::Bidder)?, &record.place);
    if id.is_empty() {
        return Err(place.error("the row has no bidder; name one on every row, or remove the row"));
    }
    if record.header().lists_bids() && record.row.cells().filter(|it| !it.is_empty()).count() == 1 {
        bidders.warnings.skip("with nothing but a name or a remark", place, &id);
        return Ok(());
    }
    let (state, column) = bidder_state(record)?.unzip();
    let (campaign, group) = campaigns.find(&id, &record.text(Column::Ad)?);
    if state == Some(State::Removed) || campaign.is_some_and(Campaign::is_removed) {
        bidders.warnings.skip("marked as removed", place, &id);
        bidders.removed.entry(id).or_insert_with(|| place.clone());
        return Ok(());
    }
    let bid = bid(record, bidders)?;
    let at = bidders.enter(&id, record)?;
    let draft = &mut bidders.drafts[at];
    draft.terms.read(&id, record, false, &mut bidders.currencies)?;
    draft.terms.read_dates(&id, record)?;
    draft.terms.state.set(state, record, column.unwrap_or(Column::Status), &id)?;
    draft.lists_bids |= record.header().lists_bids();
    let runs = state <= Some(State::Active);
    let Some(bid) = bid else {
        draft.terms.click_rate.set(record.click_rate()?, record, Column::ClickRate, &id)?;
        return record.check_unread(|doubt| doubt == Doubt::Stopped && runs);
    };
    let [of_group, own] =
        [Column::GroupStatus, Column::KeywordStatus].map(|it| record.read(it, State::read));
    if of_group?.max(own?) > Some(State::Active) || group.is_some_and(Group::is_stopped) {
        bidders.warnings.skip("of paused or removed keywords or ad groups", place, &bid.keyword);
        return Ok(());
    }
    if !bid.negative {
        record.check_unread(|doubt| doubt == Doubt::Negative || runs)?;
    }
    draft.add(bid, place)
}

fn bid(record: &Record, bidders: &mut BidderSet) -> Result<Option<Bid>, Error> {
    let (keyword, place) = (record.text(Column::Keyword)?, &record.place);
    let amount = record.amount(Column::Bid, &mut bidders.currencies)?;
    let matching = matching(record)?;
    let is_candidate = matching.is_some_and(|it| it.match_type == Some(MatchType::Candidate));
    if keyword.is_empty() && !is_candidate {
        return match (amount, matching) {
            (None, None) => Ok(None),
            _ => Err(place.error("the keyword is empty; give one, or remove the row")),
        };
    }
    if matching.is_none() && keyword.starts_with(['[', '"', '+']) {
        let what = "keywords matched exactly, whatever their marks (use a match column)";
        bidders.warnings.note(what, place, &keyword);
    }
    let Matching { match_type, negative, .. } = matching.unwrap_or_default();
    // Matching ignores the sign, so the row would bid on what it may be meant to block.
    let after_minus = record.cell(Column::Keyword).strip_prefix('-');
    if !negative
        && after_minus
            .is_some_and(|it| it.starts_with(|c: char| c.is_alphabetic() || "[\"".contains(c)))
    {
        let cause =
            "begins with a minus sign; remove that, or give a match type such as negative-phrase";
        return Err(record.error(Column::Keyword, cause));
    }
    let (bid_micros, click_rate_ppm) = match amount {
        Some(amount) if !negative => (amount.get(), record.click_rate()?.unwrap_or(0)),
        None if !negative => {
            let what =
                if is_candidate { "the candidate".into() } else { format!("keyword {keyword:?}") };
            return Err(place.error(format!("{what} has no bid; give one, or remove the row")));
        }
        _ => (0, 0),
    };
    if negative && amount > Some(Micros::ZERO) {
        bidders.warnings.note("negative keywords whose bid is not read", place, &keyword);
    }
    if negative && match_type.is_none() {
        return Err(place
            .error(format!("negative keyword {keyword:?} needs a type, as in negative-phrase")));
    }
    let match_type = match_type.unwrap_or(MatchType::Exact).into();
    let ad_id = record.text(Column::Ad)?;
    Ok(Some(Bid { keyword, match_type, negative, bid_micros, ad_id, click_rate_ppm }))
}
