//! The campaigns and ad groups of all exports. A keyword may come before them, or in another file.

use allot_auction::Micros;
use foldhash::{HashMap, HashSet};

use super::entity::{Entity, States};
use super::terms::Term;
use crate::cell::{Currencies, State};
use crate::error::{Error, quoted};
use crate::table::{Column, Layout, Record, Table};

#[derive(Default)]
pub(super) struct Campaigns {
    /// By [`campaign_key`].
    campaigns: HashMap<String, Campaign>,
    /// The key of the live campaign that has each name.
    keys: HashMap<String, Term<String>>,
    /// The keys of the live campaigns that draw on each named budget.
    budgets: HashMap<String, HashSet<String>>,
}

#[derive(Default)]
pub(super) struct Campaign {
    pub name: Term<String>,
    pub presence: Presence,
    groups: HashMap<String, Group>,
}

#[derive(Default)]
pub(super) struct Group {
    pub name: Term<String>,
    pub presence: Presence,
    pub paused: bool,
    pub default_bid: Term<Micros>,
}

/// A removed campaign or ad group frees its name, so a live one of that name outweighs it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Presence {
    #[default]
    Unknown,
    Removed,
    Live,
}

impl Presence {
    /// Notes the state on an entity's own row, and says whether the row is of a live one.
    fn observe(&mut self, state: Option<State>) -> bool {
        let seen = if state == Some(State::Removed) { Self::Removed } else { Self::Live };
        *self = seen.max(*self);
        seen == Self::Live
    }
}

impl Campaigns {
    pub fn survey(tables: &[Table], currencies: &mut Currencies) -> Result<Self, Error> {
        let mut campaigns = Self::default();
        let exports = tables.iter().filter(|table| table.header.layout != Layout::Plain);
        for record in exports.flat_map(Table::records) {
            match Entity::of(&record)? {
                Entity::Campaign => campaigns.add_campaign(&record)?,
                Entity::Group => campaigns.add_group(&record, currencies)?,
                _ => {}
            }
        }
        Ok(campaigns)
    }

    fn add_campaign(&mut self, record: &Record) -> Result<(), Error> {
        let (key, name) = (campaign_key(record)?, record.text(Column::Bidder)?);
        let campaign = self.campaigns.entry(key.clone()).or_default();
        if !campaign.presence.observe(States::of(record, Entity::Campaign)?.campaign)
            || name.is_empty()
        {
            return Ok(());
        }
        campaign.name.set(Some(name.clone()), record, Column::Bidder, &key)?;
        let budget = record.cell(Column::BudgetName);
        if !budget.is_empty() {
            self.budgets.entry(budget.into()).or_default().insert(key.clone());
        }
        let holder = self.keys.entry(name.clone()).or_default();
        holder.set(Some(key), record, Column::Bidder, &name).map_err(|_| {
            record.place.error(format!("two campaigns are named {}; rename one", quoted(&name)))
        })
    }

    fn add_group(&mut self, record: &Record, currencies: &mut Currencies) -> Result<(), Error> {
        let (states, key) = (States::of(record, Entity::Group)?, group_key(record)?);
        if states.campaign == Some(State::Removed) {
            return Ok(());
        }
        let campaign = self.campaigns.entry(campaign_key(record)?).or_default();
        let group = campaign.groups.entry(key.clone()).or_default();
        if !group.presence.observe(states.group) {
            return Ok(());
        }
        group.paused |= states.group == Some(State::Paused);
        let name = Some(record.text(Column::Group)?).filter(|name| !name.is_empty());
        group.name.set(name, record, Column::Group, &key)?;
        let column =
            if record.cell(Column::GroupBid).is_empty() { Column::Bid } else { Column::GroupBid };
        group.default_bid.set(record.amount(column, currencies)?, record, column, &key)
    }

    /// The campaign and the ad group that a row belongs to, where they have rows of their own.
    pub fn parents(&self, record: &Record) -> Result<(Option<&Campaign>, Option<&Group>), Error> {
        let (campaign, group) = (self.campaigns.get(&campaign_key(record)?), group_key(record)?);
        Ok((campaign, campaign.and_then(|campaign| campaign.groups.get(&group))))
    }

    pub fn shares_budget(&self, record: &Record) -> bool {
        self.budgets.get(record.cell(Column::BudgetName)).is_some_and(|users| users.len() > 1)
    }
}

fn campaign_key(record: &Record) -> Result<String, Error> {
    key(record, Column::CampaignId, Column::Bidder)
}

fn group_key(record: &Record) -> Result<String, Error> {
    key(record, Column::GroupId, Column::Group)
}

/// Amazon joins rows by id. Google's names are unique, and only some of its files have ids.
fn key(record: &Record, id: Column, name: Column) -> Result<String, Error> {
    let by_id = record.header().layout == Layout::Amazon && !record.cell(id).is_empty();
    record.text(if by_id { id } else { name })
}
