//! Which column is which, and whose layout a header is.

use crate::cell::{key, split_currency};
use crate::error::quoted;
use crate::source::Row;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Column {
    Bidder,
    Keyword,
    Bid,
    Budget,
    Match,
    Ad,
    ClickRate,
    Billing,
    TimeZone,
    LifetimeBudget,
    Start,
    End,
    Status,
    Pacing,
    Currency,
    BudgetType,
    // The rest are read only in exports.
    BudgetName,
    CampaignId,
    CampaignStatus,
    Group,
    GroupId,
    GroupBid,
    GroupStatus,
    KeywordStatus,
    StatusReasons,
    NegativeKeyword,
    KeywordOrList,
    Entity,
    Product,
    Operation,
}

/// Each column's spellings, as keys. Where a header has two of them, the earlier one is read.
#[rustfmt::skip]
const SPELLINGS: [(Column, &[&str]); 30] = [
    (Column::Bidder, &["bidder", "bidderid", "biddername", "advertiser", "advertiserid",
        "advertisername", "campaign", "campaignname"]),
    (Column::Keyword, &["keyword", "keywordtext", "keywords", "searchkeyword",
        "keywordorproducttargeting", "searchterm", "query"]),
    (Column::Bid, &["bid", "bidvalue", "bidamount", "bidprice", "keywordbid", "maxbid", "maxcpc",
        "keywordmaxcpc", "maximumcpc", "cpcbid"]),
    (Column::Budget, &["dailybudget", "campaigndailybudget", "budgetperday", "averagedailybudget",
        "budget", "campaignbudget", "budgetamount"]),
    (Column::Match, &["match", "matchtype", "criteriontype", "keywordmatchtype",
        "searchkeywordmatchtype", "keywordtype", "type"]),
    (Column::Ad, &["ad", "adid", "adname", "creative", "creativeid"]),
    (Column::ClickRate, &["clickrate", "clickthroughrate", "ctr"]),
    (Column::Billing, &["billing", "billingmode", "billingtype"]),
    (Column::TimeZone, &["timezone", "tz"]),
    (Column::LifetimeBudget, &["lifetimebudget", "totalbudget"]),
    (Column::Start, &["start", "startdate", "starttime", "campaignstartdate"]),
    (Column::End, &["end", "enddate", "endtime", "campaignenddate"]),
    (Column::Status, &["status", "state"]),
    (Column::Pacing, &["pacing"]),
    (Column::Currency, &["currency", "currencycode"]),
    (Column::BudgetType, &["budgettype", "budgetperiod"]),
    (Column::BudgetName, &["budgetname", "sharedbudget", "sharedbudgetname"]),
    (Column::CampaignId, &["campaignid"]),
    (Column::CampaignStatus, &["campaignstatus", "campaignstate"]),
    (Column::Group, &["adgroup", "adgroupname"]),
    (Column::GroupId, &["adgroupid"]),
    (Column::GroupBid, &["adgroupdefaultbid", "defaultmaxcpc", "adgroupmaxcpc", "defaultbid"]),
    (Column::GroupStatus, &["adgroupstatus", "adgroupstate"]),
    (Column::KeywordStatus, &["keywordstatus", "keywordstate", "searchkeywordstatus"]),
    (Column::StatusReasons, &["statusreasons"]),
    (Column::NegativeKeyword, &["negativekeyword"]),
    (Column::KeywordOrList, &["keywordorlist"]),
    (Column::Entity, &["entity", "recordtype"]),
    (Column::Product, &["product"]),
    (Column::Operation, &["operation"]),
];

/// A header with a campaign and one of these is Google's.
const GOOGLE: [&str; 8] = [
    "maxcpc",
    "defaultmaxcpc",
    "criteriontype",
    "campaignstatus",
    "campaigntype",
    "adgroupstatus",
    "keywordstatus",
    "negativekeyword",
];

/// In Google Ads Editor, a value under one of these makes a row an ad, an asset or a target.
const OTHER_ENTITIES: [&str; 16] = [
    "headline",
    "headline1",
    "description1",
    "adtype",
    "audience",
    "audiencesegment",
    "placement",
    "website",
    "topic",
    "location",
    "age",
    "gender",
    "productgroup",
    "dynamicadtargetcondition1",
    "linktext",
    "callouttext",
];

/// Amazon repeats a parent's values on its children's rows, under names that end in this.
const ECHO: &str = "informationalonly";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layout {
    Plain,
    Google,
    Amazon,
}

pub(crate) struct Header {
    pub row: Row,
    pub layout: Layout,
    keys: Vec<String>,
    places: [Option<usize>; SPELLINGS.len()],
    echoes: [Option<usize>; SPELLINGS.len()],
    other_entities: Vec<usize>,
}

impl Header {
    /// Takes any row for a header. [`Header::lacks`] says whether it is one.
    pub fn new(row: &Row) -> Self {
        let keys: Vec<_> = row.cells().map(|name| key(split_unit(name).0)).collect();
        let (mut places, mut echoes) = ([None; SPELLINGS.len()], [None; SPELLINGS.len()]);
        for (column, spellings) in SPELLINGS {
            let find = |suffix: &str| {
                let place =
                    |name| keys.iter().position(|key| key.strip_suffix(suffix) == Some(name));
                spellings.iter().copied().find_map(place)
            };
            (places[column as usize], echoes[column as usize]) = (find(""), find(ECHO));
        }
        let other_entities = (0..keys.len()).filter(|at| OTHER_ENTITIES.contains(&&*keys[*at]));
        let other_entities = other_entities.collect();
        let layout = Layout::Plain;
        let mut header = Self { row: row.clone(), layout, keys, places, echoes, other_entities };
        header.settle_layout();
        header
    }

    fn settle_layout(&mut self) {
        let by_campaign = self.key(Column::Bidder).starts_with("campaign");
        if self.has(Column::Entity) && (by_campaign || self.has(Column::CampaignId)) {
            self.layout = Layout::Amazon;
        } else if by_campaign && self.keys.iter().any(|key| GOOGLE.contains(&key.as_str())) {
            self.layout = Layout::Google;
            // A report's CTR is the past of one device or day, and is often zero.
            if self.key(Column::ClickRate) == "ctr" {
                self.places[Column::ClickRate as usize] = None;
            }
        } else {
            for (column, stand_in) in
                [(Column::Bidder, Column::CampaignId), (Column::Ad, Column::Group)]
            {
                self.places[column as usize] = self.place(column).or(self.place(stand_in));
            }
            self.places[Column::BudgetName as usize..].fill(None);
            self.echoes.fill(None);
        }
    }

    /// The column without which this is no table of bidders.
    pub fn lacks(&self) -> Option<&'static str> {
        use Column::{Bid, Bidder, Budget, GroupBid, Keyword, NegativeKeyword};
        let has_any = |columns: &[Column]| columns.iter().any(|column| self.has(*column));
        match self.layout {
            Layout::Amazon | Layout::Google => {
                (!has_any(&[Keyword, NegativeKeyword, Budget, GroupBid, Bid])).then_some("keyword")
            }
            Layout::Plain if !self.has(Bidder) => Some("bidder"),
            Layout::Plain if self.has(Keyword) => (!self.has(Bid)).then_some("bid"),
            Layout::Plain => (self.has(Bid) || !self.has(Budget)).then_some("keyword"),
        }
    }

    /// How many columns it names.
    pub fn known(&self) -> usize {
        self.places.iter().flatten().count()
    }

    /// Refuses a header that names a column twice.
    pub fn check(&self) -> Result<(), String> {
        let is_twice = |at: &&usize| self.keys[**at + 1..].contains(&self.keys[**at]);
        self.places.iter().flatten().find(is_twice).map_or(Ok(()), |at| {
            Err(format!("two columns are named {}; remove one", quoted(self.row.cell(*at))))
        })
    }

    pub fn has(&self, column: Column) -> bool {
        self.place(column).is_some()
    }

    pub fn place(&self, column: Column) -> Option<usize> {
        self.places[column as usize]
    }

    pub fn echo(&self, column: Column) -> Option<usize> {
        self.echoes[column as usize]
    }

    /// The column's name as the file spells it.
    pub fn name(&self, column: Column) -> &str {
        self.place(column).or(self.echo(column)).map_or("", |at| self.row.cell(at))
    }

    fn key(&self, column: Column) -> &str {
        self.place(column).map_or("", |at| &self.keys[at])
    }

    pub fn is_read(&self, at: usize) -> bool {
        self.places.contains(&Some(at))
    }

    /// The currencies in names such as `Bid (EUR)`.
    pub fn currencies(&self) -> impl Iterator<Item = &'static str> {
        self.places.iter().flatten().filter_map(|at| split_unit(self.row.cell(*at)).1)
    }

    pub fn is_other_entity(&self, row: &Row) -> bool {
        self.other_entities.iter().any(|at| !row.cell(*at).is_empty())
    }

    pub fn is_repeated_by(&self, row: &Row) -> bool {
        let mut places = self.places.iter().flatten();
        places.all(|at| row.cell(*at).eq_ignore_ascii_case(self.row.cell(*at)))
    }
}

/// Takes a currency off a column's name. Any other unit stays, so `Bid (cents)` is not a bid.
fn split_unit(name: &str) -> (&str, Option<&'static str>) {
    let Some((base, unit)) = name.trim_end_matches([')', ']']).rsplit_once(['(', '[', ' ', '_'])
    else {
        return (name, None);
    };
    match split_currency(unit) {
        ("", Some(currency)) => (base.trim_end().trim_end_matches(" in"), Some(currency)),
        _ => (name, None),
    }
}
