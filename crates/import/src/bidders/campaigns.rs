//! The campaigns and ad groups of all exports. A keyword may come before them, or in another file.

use allot_auction::Micros;
use foldhash::{HashMap, HashSet};

use super::entity::{Entity, States};
use super::microsoft::Names;
use super::terms::Term;
use crate::cell::{Currencies, State};
use crate::error::{Error, quoted};
use crate::table::{Column, Layout, Record, Table};

#[derive(Default)]
pub(super) struct Campaigns {
    /// By their [keys](Campaigns::keys).
    campaigns: HashMap<String, Campaign>,
    /// The key of the live campaign that has each name.
    keys_by_name: HashMap<String, Term<String>>,
    /// The keys of the live campaigns that draw on each named budget.
    budgets: HashMap<String, HashSet<String>>,
    microsoft: Names,
    /// Some table has a column that can give an ad group its default bid.
    pub has_default_bids: bool,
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
        let mut campaigns = Self { microsoft: Names::survey(tables)?, ..Self::default() };
        let plain = tables.iter().filter(|table| table.header.layout == Layout::Plain);
        for record in plain.filter(|table| !table.header.lists_bids()).flat_map(Table::records) {
            let campaign = campaigns.campaigns.entry(record.text(Column::Bidder)?).or_default();
            campaign.presence.observe(super::plain::bidder_state(&record)?.map(|it| it.0));
        }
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
        let (key, name) = (self.keys(record)?.0, record.text(Column::Bidder)?);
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
        let holder = self.keys_by_name.entry(name.clone()).or_default();
        holder.set(Some(key), record, Column::Bidder, &name).map_err(|_| {
            record.place.error(format!("two campaigns are named {}; rename one", quoted(&name)))
        })
    }

    fn add_group(&mut self, record: &Record, currencies: &mut Currencies) -> Result<(), Error> {
        let (states, (campaign, key)) = (States::of(record, Entity::Group)?, self.keys(record)?);
        self.has_default_bids |=
            [Column::Bid, Column::GroupBid].into_iter().any(|it| record.header().has(it));
        if states.campaign == Some(State::Removed) {
            return Ok(());
        }
        let campaign = self.campaigns.entry(campaign).or_default();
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

    /// The campaign and the ad group of these keys, where they have rows of their own.
    pub fn find(&self, campaign: &str, group: &str) -> (Option<&Campaign>, Option<&Group>) {
        let campaign = self.campaigns.get(campaign);
        (campaign, campaign.and_then(|campaign| campaign.groups.get(group)))
    }

    /// What a row's campaign and ad group go by. Amazon joins rows by id. The others' names are
    /// unique, and only some of their files have ids.
    pub fn keys(&self, record: &Record) -> Result<(String, String), Error> {
        let layout = record.header().layout;
        let key = |id, name| {
            record.text(if layout == Layout::Amazon && !record.cell(id).is_empty() {
                id
            } else {
                name
            })
        };
        match layout {
            Layout::Microsoft => self.microsoft.of(record),
            _ => {
                Ok((key(Column::CampaignId, Column::Bidder)?, key(Column::GroupId, Column::Group)?))
            }
        }
    }

    pub fn shares_budget(&self, record: &Record) -> bool {
        self.budgets.get(record.cell(Column::BudgetName)).is_some_and(|users| users.len() > 1)
    }
}

impl Campaign {
    pub fn is_removed(&self) -> bool {
        self.presence == Presence::Removed
    }
}

impl Group {
    pub fn is_stopped(&self) -> bool {
        self.paused || self.presence == Presence::Removed
    }
}
