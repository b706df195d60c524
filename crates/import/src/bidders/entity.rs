//! What a row of an export describes, and whether that runs.

use crate::cell::{State, key};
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
    /// An ad, an audience, a product target or the like.
    Other,
    /// Part of another Amazon product than Sponsored Products, which may not be priced per click.
    OtherProduct,
}

impl Entity {
    pub fn of(record: &Record) -> Result<Self, Error> {
        if record.header().layout == Layout::Amazon { amazon(record) } else { Ok(google(record)) }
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
        let deleted = matches!(key(record.cell(Column::Operation)).as_str(), "archive" | "delete");
        // Amazon's State is the setting. Google's Status only stands in for a missing one.
        let column = |level, is_own: bool| {
            let status_leads = match record.header().layout {
                Layout::Amazon => !record.cell(Status).is_empty(),
                _ => record.cell(level).is_empty() && of_campaign.or(of_group).is_none(),
            };
            if is_own && status_leads { Status } else { level }
        };
        let read = |level, is_own| match is_own && deleted {
            true => Ok(Some(State::Removed)),
            false => record.read(column(level, is_own), State::read),
        };
        let is_keyword = matches!(entity, Entity::Keyword | Entity::Negative { .. });
        Ok(Self {
            campaign: read(CampaignStatus, entity == Entity::Campaign)?.or(of_campaign),
            campaign_column: column(CampaignStatus, entity == Entity::Campaign),
            group: read(GroupStatus, entity == Entity::Group)?.or(of_group),
            keyword: read(KeywordStatus, is_keyword)?,
        })
    }
}
