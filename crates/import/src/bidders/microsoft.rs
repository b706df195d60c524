//! What a Microsoft Advertising bulk file joins by id: rows to their parents, and shared lists of
//! negative keywords to campaigns.

use allot_api::v1::Bid;
use foldhash::HashMap;

use super::entity::Entity;
use crate::error::{Error, Place};
use crate::table::{Column, Layout, Record, Table};

/// A negative id means something only within its file.
pub(super) fn id(record: &Record, column: Column) -> String {
    match record.cell(column) {
        id if id.starts_with('-') => format!("{id} {}", record.place.at(0)),
        id => id.into(),
    }
}

/// The names of the campaigns and ad groups that have an id.
#[derive(Default)]
pub(super) struct Names {
    campaigns: HashMap<String, String>,
    /// Each with its campaign's.
    groups: HashMap<String, (String, String)>,
}

impl Names {
    pub fn survey(tables: &[Table]) -> Result<Self, Error> {
        let mut names = Self::default();
        let tables = tables.iter().filter(|table| table.header.layout == Layout::Microsoft);
        for level in [Entity::Campaign, Entity::Group] {
            for record in tables.clone().flat_map(Table::records) {
                if Entity::of(&record)? == level && !record.cell(Column::Id).is_empty() {
                    let (id, (campaign, group)) = (id(&record, Column::Id), names.of(&record)?);
                    match level {
                        Entity::Campaign => drop(names.campaigns.insert(id, campaign)),
                        _ => drop(names.groups.insert(id, (campaign, group))),
                    }
                }
            }
        }
        Ok(names)
    }

    /// A row's campaign and ad group: as it names them, or else by its parent's id.
    pub fn of(&self, record: &Record) -> Result<(String, String), Error> {
        let parent = id(record, Column::ParentId);
        let inherited = match Entity::of(record)? {
            Entity::Keyword | Entity::Negative { whole_campaign: false } => {
                self.groups.get(&parent).cloned()
            }
            Entity::Campaign => None,
            _ => self.campaigns.get(&parent).map(|campaign| (campaign.clone(), String::new())),
        };
        let (campaign, group) = inherited.unwrap_or_default();
        let or = |own: String, inherited| if own.is_empty() { inherited } else { own };
        Ok((or(record.text(Column::Bidder)?, campaign), or(record.text(Column::Group)?, group)))
    }
}

#[derive(Default)]
pub(super) struct NegativeLists {
    /// By the id of their list.
    pub keywords: HashMap<String, Vec<(Bid, Place)>>,
    pub uses: Vec<ListUse>,
}

pub(super) struct ListUse {
    pub list: String,
    /// Without one, the list is for every campaign of its file.
    pub campaign: Option<String>,
    pub place: Place,
}
