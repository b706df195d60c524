//! A row of the plain layout: one bid, its bidder's terms, or both.

use allot_api::v1::{Bid, MatchType};
use allot_auction::Micros;

use super::BidderSet;
use crate::cell::{Matching, State};
use crate::error::Error;
use crate::table::{Column, Record};

pub(super) fn add(record: &Record, bidders: &mut BidderSet) -> Result<(), Error> {
    let (id, place) = (record.text(Column::Bidder)?, &record.place);
    if id.is_empty() {
        return Err(place.error("the row has no bidder; name one on every row, or remove the row"));
    }
    if record.header().has(Column::Keyword)
        && record.row.cells().filter(|it| !it.is_empty()).count() == 1
    {
        bidders.warnings.skip("with nothing but a name or a remark", place, &id);
        return Ok(());
    }
    let state = record.read(Column::Status, State::read)?;
    if state == Some(State::Removed) {
        bidders.warnings.skip("marked as removed", place, &id);
        return Ok(());
    }
    let bid = bid(record, bidders)?;
    let at = bidders.enter(&id, place)?;
    let draft = &mut bidders.drafts[at];
    draft.terms.read(&id, record, false, &mut bidders.currencies)?;
    draft.terms.read_dates(&id, record)?;
    draft.terms.state.set(state, record, Column::Status, &id)?;
    bid.map_or(Ok(()), |bid| draft.add(bid, place))
}

fn bid(record: &Record, bidders: &mut BidderSet) -> Result<Option<Bid>, Error> {
    let (keyword, place) = (record.text(Column::Keyword)?, &record.place);
    let amount = record.amount(Column::Bid, &mut bidders.currencies)?;
    let matching = record.read(Column::Match, Matching::read)?;
    if keyword.is_empty() {
        return match (amount, matching) {
            (None, None) => Ok(None),
            _ => Err(place.error("the keyword is empty; give one, or remove the row")),
        };
    }
    if matching.is_none() && keyword.starts_with(['[', '"', '+', '-']) {
        let what = "keywords matched exactly, marks included (use a match column)";
        bidders.warnings.note(what, place, &keyword);
    }
    let Matching { match_type, negative, .. } = matching.unwrap_or_default();
    let (bid_micros, click_rate_ppm) = match amount {
        Some(amount) if !negative => (amount.get(), record.click_rate()?.unwrap_or(0)),
        None if !negative => {
            return Err(
                place.error(format!("keyword {keyword:?} has no bid; give one, or remove the row"))
            );
        }
        _ => (0, 0),
    };
    if negative && amount > Some(Micros::ZERO) {
        bidders.warnings.note("negative keywords whose bid is not read", place, &keyword);
    }
    if negative && match_type.is_none() {
        return Err(record.error(Column::Match, "needs a type, as in negative-phrase"));
    }
    let match_type = match_type.unwrap_or(MatchType::Exact).into();
    let ad_id = record.text(Column::Ad)?;
    Ok(Some(Bid { keyword, match_type, negative, bid_micros, ad_id, click_rate_ppm }))
}
