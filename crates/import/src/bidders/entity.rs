//! What a row of an export describes, and whether that runs.

use crate::cell::{Matching, State, boolean, key};
use crate::error::Error;
use crate::table::{Column, Layout, Record};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Entity {
    Campaign,
    Group,
    Keyword,
    /// Negative by the kind of row, whatever its match cell says.
    Negative {
        whole_campaign: bool,
    },
    /// A keyword of one of Microsoft's shared lists of negatives.
    ListedNegative,
    /// Gives such a list to a campaign, or to all.
    ListUse {
        whole_account: bool,
    },
    /// Says something of the file or the account, and nothing of bids.
    Preamble,
    /// An ad, an audience, a product target or the like.
    Other,
    /// Part of another Amazon product than Sponsored Products, which may not be priced per click.
    OtherProduct,
}

impl Entity {
    pub fn of(record: &Record) -> Result<Self, Error> {
        match record.header().layout {
            Layout::Amazon => amazon(record),
            Layout::Microsoft => microsoft(record),
            Layout::Apple
                if record.cell(Column::Keyword).is_empty()
                    && !record.cell(Column::NegativeKeyword).is_empty() =>
            {
                Ok(Self::Negative { whole_campaign: false })
            }
            Layout::Apple => Ok(Self::Keyword),
            Layout::Google | Layout::Plain => Ok(google(record)),
        }
    }
}

fn amazon(record: &Record) -> Result<Entity, Error> {
    if !matches!(key(record.cell(Column::Product)).as_str(), "" | "sponsoredproducts") {
        return Ok(Entity::OtherProduct);
    }
    Ok(match key(record.cell(Column::Entity)).as_str() {
        "" => return Err(record.place.error("the row has no entity; name one, or remove the row")),
        "campaign" => Entity::Campaign,
        "adgroup" => Entity::Group,
        "keyword" => Entity::Keyword,
        "negativekeyword" => Entity::Negative { whole_campaign: false },
        "campaignnegativekeyword" => Entity::Negative { whole_campaign: true },
        _ => Entity::Other,
    })
}

fn microsoft(record: &Record) -> Result<Entity, Error> {
    Ok(match key(record.cell(Column::Entity)).as_str() {
        "" => return Err(record.place.error("the row has no type; name one, or remove the row")),
        "formatversion"
        | "account"
        | "budget"
        | "negativekeywordlist"
        | "accountnegativekeywordlist" => Entity::Preamble,
        "campaign" => Entity::Campaign,
        "adgroup" => Entity::Group,
        "keyword" => Entity::Keyword,
        "adgroupnegativekeyword" | "negativekeyword" => Entity::Negative { whole_campaign: false },
        "campaignnegativekeyword" => Entity::Negative { whole_campaign: true },
        "sharednegativekeyword" | "accountsharednegativekeyword" => Entity::ListedNegative,
        "campaignnegativekeywordlistassociation" => Entity::ListUse { whole_account: false },
        "accountnegativekeywordlistassociation" => Entity::ListUse { whole_account: true },
        _ => Entity::Other,
    })
}

/// Google names no entity: it shows in which cells a row fills.
fn google(record: &Record) -> Entity {
    let header = record.header();
    let has = |column| !record.cell(column).is_empty();
    // Where entities share a table, campaigns and ad groups have status columns of their own.
    let is_below = |level| header.has(Column::Keyword) && header.has(level) && has(Column::Status);
    if key(record.cell(Column::KeywordOrList)) == "list" {
        Entity::Other
    } else if has(Column::Keyword) {
        Entity::Keyword
    } else if has(Column::NegativeKeyword) {
        Entity::Negative { whole_campaign: false }
    } else if has(Column::Budget) && !has(Column::Group) {
        Entity::Campaign
    } else if header.is_other_entity(record.row) {
        Entity::Other
    } else if !has(Column::Group) {
        if is_below(Column::CampaignStatus) { Entity::Other } else { Entity::Campaign }
    } else if has(Column::Bid) || has(Column::GroupBid) || !is_below(Column::GroupStatus) {
        Entity::Group
    } else {
        Entity::Other
    }
}

/// What one row says about each level, with the column that says it for the campaign.
pub(super) struct States {
    pub campaign: Option<State>,
    pub campaign_column: Column,
    pub group: Option<State>,
    pub keyword: Option<State>,
}

impl States {
    pub fn of(record: &Record, entity: Entity) -> Result<Self, Error> {
        use Column::{CampaignStatus, GroupStatus, KeywordStatus, Status, StatusReasons};
        // A keyword report with no column for a level tells of it in words: "Campaign paused".
        let reasons = key(record.cell(Status)) + &key(record.cell(StatusReasons));
        let told = |level: &str| {
            let after = reasons.split(level).skip(1).map(|rest| rest.trim_start_matches("is"));
            after.fold(None, |state, rest| match rest {
                _ if rest.starts_with("removed") => Some(State::Removed),
                _ if rest.starts_with("paused") || rest.starts_with("ended") => {
                    state.max(Some(State::Paused))
                }
                _ => state,
            })
        };
        let (of_campaign, of_group) = (told("campaign"), told("adgroup"));
        // Amazon's and Microsoft's is the setting. Google's Status only stands in for a missing one.
        let column = |level, is_own: bool| {
            let status_leads = match record.header().layout {
                Layout::Amazon | Layout::Microsoft => !record.cell(Status).is_empty(),
                _ => record.cell(level).is_empty() && of_campaign.or(of_group).is_none(),
            };
            if is_own && status_leads { Status } else { level }
        };
        let read = |level, is_own: bool| -> Result<_, Error> {
            let flagged = if is_own { flagged_state(record)? } else { None };
            Ok(record.read(column(level, is_own), State::read)?.max(flagged))
        };
        // Microsoft adds an ad group as paused unless it is told otherwise.
        let is_new_group = record.header().layout == Layout::Microsoft
            && entity == Entity::Group
            && record.header().has(Status)
            && !record.cell(Column::Id).starts_with(|c: char| c.is_ascii_digit());
        let is_keyword = matches!(
            entity,
            Entity::Keyword
                | Entity::Negative { .. }
                | Entity::ListedNegative
                | Entity::ListUse { .. }
        );
        // Google's setting stays `Enabled` after a campaign's end.
        let ended = (entity == Entity::Campaign && key(record.cell(Status)) == "ended")
            .then_some(State::Paused);
        Ok(Self {
            campaign: read(CampaignStatus, entity == Entity::Campaign)?.max(of_campaign).max(ended),
            campaign_column: column(CampaignStatus, entity == Entity::Campaign),
            group: read(GroupStatus, entity == Entity::Group)?
                .or(of_group)
                .or(is_new_group.then_some(State::Paused)),
            keyword: read(KeywordStatus, is_keyword)?,
        })
    }
}

/// What a row's action, or a column of yes and no, says of the row's own state.
pub(super) fn flagged_state(record: &Record) -> Result<Option<State>, Error> {
    let action = match key(record.cell(Column::Operation)).as_str() {
        "archive" | "delete" | "remove" => Some(State::Removed),
        "pause" => Some(State::Paused),
        _ => None,
    };
    let state = |is_paused: bool| if is_paused { State::Paused } else { State::Active };
    let paused = record.read(Column::Paused, boolean)?.map(state);
    let disabled = record.read(Column::Enabled, boolean)?.map(|enabled| state(!enabled));
    Ok(action.max(paused).max(disabled))
}

/// What all of a row's columns say of how its keyword matches.
pub(super) fn matching(record: &Record) -> Result<Option<Matching>, Error> {
    let named = record.read(Column::Match, Matching::read)?;
    let criterion = record.read(Column::Criterion, |text| match Matching::read(text) {
        Err(cause) if ["negat", "exclu"].iter().any(|it| key(text).contains(it)) => Err(cause),
        // Such as `Keyword`.
        other => Ok(other.ok()),
    })?;
    let negative = record.read(Column::Negative, boolean)?.filter(|it| *it);
    let flagged = negative.map(|negative| Matching { negative, ..Matching::default() });
    let mut all = [named, criterion.flatten(), flagged].into_iter().flatten();
    all.try_fold(None, |sum: Option<Matching>, next| {
        let sum = sum.unwrap_or_default();
        if sum.match_type.zip(next.match_type).is_some_and(|(one, other)| one != other) {
            return Err(record
                .error(Column::Criterion, "is another match type than the row names; keep one"));
        }
        Ok(Some(Matching {
            match_type: sum.match_type.or(next.match_type),
            negative: sum.negative || next.negative,
            whole_campaign: sum.whole_campaign || next.whole_campaign,
        }))
    })
}
