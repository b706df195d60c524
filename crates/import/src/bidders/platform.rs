//! A row of an ad platform's export. A campaign becomes a bidder, and an ad group its ad.

use allot_api::v1::{Bid, MatchType};

use super::BidderSet;
use super::campaigns::{Campaigns, Group, Presence};
use super::entity::{self, Entity, States};
use super::microsoft::{self, ListUse};
use crate::cell::{Matching, State, key};
use crate::error::{Error, quoted};
use crate::table::{Column, Doubt, Layout, Record};

pub(super) fn add(
    record: &Record,
    campaigns: &Campaigns,
    bidders: &mut BidderSet,
) -> Result<(), Error> {
    let entity = Entity::of(record)?;
    let skip = |bidders: &mut BidderSet, why| {
        bidders.warnings.skip(why, &record.place, label(record, entity));
        Ok(())
    };
    match entity {
        Entity::Preamble => return Ok(()),
        Entity::Other if key(record.cell(Column::KeywordOrList)) == "list" => {
            return skip(bidders, "of shared lists of negative keywords, which block nothing here");
        }
        Entity::Other => {
            return skip(bidders, "of ads, product targets or other things than keywords");
        }
        Entity::OtherProduct => return skip(bidders, "of other products than Sponsored Products"),
        Entity::ListedNegative | Entity::ListUse { .. } => {
            return add_to_lists(record, entity, campaigns, bidders);
        }
        _ => {}
    }
    let (states, (campaign_key, group_key)) =
        (States::of(record, entity)?, campaigns.keys(record)?);
    let (campaign, group) = campaigns.find(&campaign_key, &group_key);
    let id = match campaign.and_then(|campaign| campaign.name.get()) {
        Some(name) => name.clone(),
        None if record.header().layout == Layout::Microsoft => campaign_key,
        None => record.text(Column::Bidder)?,
    };
    if states.campaign == Some(State::Removed) || campaign.is_some_and(|it| it.is_removed()) {
        bidders.removed.entry(id).or_insert_with(|| record.place.clone());
        return skip(bidders, "of removed campaigns");
    }
    if id.is_empty() {
        let is_bid = !record.cell(Column::Bid).is_empty();
        return match (record.header().layout, record.cell(Column::CampaignId)) {
            (Layout::Google, _) if !is_bid => {
                skip(bidders, "outside any campaign, such as shared negative lists")
            }
            (Layout::Amazon, key) if !key.is_empty() => Err(record.place.error(format!(
                "no row gives the name of campaign {}; add its Campaign row",
                quoted(key)
            ))),
            _ => Err(record.place.error("the row has no campaign; name one, or remove the row")),
        };
    }
    let at = bidders.enter(&id, record)?;
    let draft = &mut bidders.drafts[at];
    // An export may have only some kinds of rows, such as budgets or negatives.
    draft.lists_bids |= entity == Entity::Keyword && !is_negative(record);
    draft.per_click |= entity != Entity::Group;
    draft.terms.read(&id, record, campaigns.shares_budget(record), &mut bidders.currencies)?;
    // A campaign's own row has the last word: what its children repeat may be out of date.
    if entity == Entity::Campaign || campaign.is_none_or(|it| it.presence == Presence::Unknown) {
        draft.terms.state.set(states.campaign, record, states.campaign_column, &id)?;
    }
    let runs = states.campaign.max(draft.terms.state.get().copied()) <= Some(State::Active);
    if entity == Entity::Campaign {
        draft.terms.read_dates(&id, record)?;
    } else if states.group > Some(State::Active) || group.is_some_and(Group::is_stopped) {
        return skip(bidders, "of paused or removed ad groups");
    } else if states.keyword > Some(State::Active) {
        return skip(bidders, "of paused or removed keywords");
    }
    if matches!(entity, Entity::Campaign | Entity::Group) {
        let has_dates =
            [Column::Start, Column::End].into_iter().any(|it| !record.cell(it).is_empty());
        if has_dates && entity == Entity::Group && record.header().layout == Layout::Microsoft {
            bidders.warnings.note(
                "ad groups whose own start or end date is not kept",
                &record.place,
                &group_key,
            );
        }
        return record.check_unread(|doubt| doubt == Doubt::Stopped && runs);
    }
    let Some(bid) = bid(record, entity, group, bidders)? else {
        if !campaigns.has_default_bids
            && ![Column::Bid, Column::GroupBid].into_iter().any(|it| record.header().has(it))
        {
            let cause = "there is no bid column; export one, such as Max. CPC, map one with \
                         --column HEADER=bid, or name the file of ad groups' default bids as well";
            return Err(record.place.at(record.header().row.line).error(cause));
        }
        bidders.drafts[at].lacks_bids.get_or_insert_with(|| record.place.clone());
        return skip(bidders, "with no bid, and no default bid from an ad group");
    };
    if !bid.negative {
        record.check_unread(|doubt| doubt == Doubt::Negative || runs)?;
        let remarks = [Column::Approval, Column::StatusReasons].map(|it| key(record.cell(it)));
        if remarks.iter().any(|it| it.starts_with("disapproved")) {
            bidders.warnings.note(
                "imported, though the platform has disapproved them",
                &record.place,
                &bid.keyword,
            );
        }
    }
    bidders.drafts[at].add(bid, &record.place)
}

fn is_negative(record: &Record) -> bool {
    entity::matching(record).is_ok_and(|it| it.is_some_and(|it| it.negative))
        || record.cell(Column::Keyword).starts_with('-')
}

fn add_to_lists(
    record: &Record,
    entity: Entity,
    campaigns: &Campaigns,
    bidders: &mut BidderSet,
) -> Result<(), Error> {
    let place = record.place.clone();
    if States::of(record, entity)?.keyword > Some(State::Active) {
        bidders.warnings.skip("of paused or removed keywords", &place, label(record, entity));
    } else if let Entity::ListUse { whole_account } = entity {
        let campaign = (!whole_account).then_some(campaigns.keys(record)?.0);
        bidders.lists.uses.push(ListUse {
            list: microsoft::id(record, Column::Id),
            campaign,
            place,
        });
    } else {
        let negative = bid(record, Entity::Negative { whole_campaign: true }, None, bidders)?;
        let list = bidders.lists.keywords.entry(microsoft::id(record, Column::ParentId));
        list.or_default().extend(negative.map(|bid| (bid, place)));
    }
    Ok(())
}

/// What a warning calls a row.
fn label<'a>(record: &Record<'a>, entity: Entity) -> &'a str {
    use Column::{Bidder, Group, Keyword, NegativeKeyword, Product};
    let columns: &[Column] = match entity {
        Entity::OtherProduct => &[Product],
        Entity::Other => &[Column::Entity, NegativeKeyword, Group, Bidder],
        _ => &[Keyword, NegativeKeyword, Group, Bidder, Column::Entity],
    };
    columns.iter().map(|column| record.cell(*column)).find(|it| !it.is_empty()).unwrap_or_default()
}

fn bid(
    record: &Record,
    entity: Entity,
    group: Option<&Group>,
    bidders: &mut BidderSet,
) -> Result<Option<Bid>, Error> {
    let mut matching = entity::matching(record)?.unwrap_or_default();
    if let Entity::Negative { whole_campaign } = entity {
        matching.negative = true;
        matching.whole_campaign |= whole_campaign;
    }
    let column = if record.cell(Column::Keyword).is_empty() {
        Column::NegativeKeyword
    } else {
        Column::Keyword
    };
    let mut keyword = record.text(column)?;
    if matches!(record.header().layout, Layout::Google | Layout::Microsoft) {
        keyword = unmarked(&keyword, &mut matching).map_err(|cause| record.error(column, cause))?;
    }
    let Some(match_type) = matching.match_type else {
        return Err(record
            .place
            .error("the keyword has no match type; give exact, phrase or broad"));
    };
    let ad_id = match group.and_then(|group| group.name.get()) {
        _ if matching.whole_campaign => String::new(),
        Some(name) => name.clone(),
        None if record.cell(Column::Group).is_empty() => record.text(Column::GroupId)?,
        None => record.text(Column::Group)?,
    };
    let negative = matching.negative;
    let bid = Bid { keyword, match_type: match_type.into(), negative, ad_id, ..Default::default() };
    if negative {
        return Ok(Some(bid));
    }
    let inherited = group.and_then(|group| group.default_bid.get().copied());
    let amount = match record.amount(Column::Bid, &mut bidders.currencies)?.or(inherited) {
        None => record.amount(Column::GroupBid, &mut bidders.currencies)?,
        amount => amount,
    };
    let click_rate_ppm = record.click_rate()?.unwrap_or(0);
    Ok(amount.map(|amount| Bid { bid_micros: amount.get(), click_rate_ppm, ..bid }))
}

/// Takes Google's marks off a keyword: `[exact]`, `"phrase"`, `+broad +words` and `-negative`.
fn unmarked(keyword: &str, matching: &mut Matching) -> Result<String, String> {
    let negated = keyword.trim().strip_prefix('-');
    matching.negative |= negated.is_some();
    let keyword = negated.unwrap_or(keyword).trim();
    let between = |open, close| keyword.strip_prefix(open)?.strip_suffix(close);
    let (keyword, marked) = match (between('[', ']'), between('"', '"').or(between('“', '”'))) {
        (Some(inside), _) => (inside, Some(MatchType::Exact)),
        (_, Some(inside)) => (inside, Some(MatchType::Phrase)),
        _ => (keyword, None),
    };
    if marked.zip(matching.match_type).is_some_and(|(marked, named)| marked != named) {
        return Err("is marked as another match type than its row names; keep one".into());
    }
    // Broad is Google's default.
    matching.match_type = matching.match_type.or(marked).or(Some(MatchType::Broad));
    let words = keyword.split_whitespace();
    let words =
        words.map(|word| word.strip_prefix('+').filter(|it| !it.is_empty()).unwrap_or(word));
    Ok(words.collect::<Vec<_>>().join(" "))
}
