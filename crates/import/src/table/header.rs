//! Which column is which, and whose layout a header is.

use super::column::SPELLINGS;
use super::unread::Unread;
use super::{Column, Mapping};
use crate::cell::{key, split_currency};
use crate::error::quoted;
use crate::source::Row;

/// A header with a campaign and one of these is Google's.
const GOOGLE: [&str; 9] = [
    "maxcpc",
    "defaultmaxcpc",
    "criteriontype",
    "campaignstatus",
    "campaigntype",
    "adgroupstatus",
    "adgroupstate",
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

/// A header with one of these is a report of the past.
const PERFORMANCE: [&str; 7] = ["impressions", "impr", "clicks", "taps", "spend", "cost", "avgcpc"];

/// Amazon repeats a parent's values on its children's rows, under names that end in this.
const ECHO: &str = "informationalonly";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layout {
    Plain,
    Google,
    Amazon,
    Microsoft,
    Apple,
}

/// Why a header is not that of a table of bidders.
#[derive(Clone, Copy)]
pub(crate) enum Unusable {
    Lacks(&'static str),
    OtherKind(&'static str),
}

pub(crate) struct Header {
    pub row: Row,
    pub layout: Layout,
    keys: Vec<String>,
    places: [Option<usize>; SPELLINGS.len()],
    echoes: [Option<usize>; SPELLINGS.len()],
    other_entities: Vec<usize>,
    /// The columns that `--column` has named.
    mapped: Vec<usize>,
}

impl Header {
    /// Takes any row for a header. [`Header::unusable`] says whether it is one.
    pub fn new(row: &Row, mapping: &Mapping) -> Self {
        let mut keys: Vec<_> = row.cells().map(|name| key(split_unit(name).0)).collect();
        let (mut mapped, mut chosen) = (Vec::new(), Vec::new());
        for (at, name) in row.cells().enumerate() {
            if let Some((key, column)) = mapping.header(name).or(mapping.header(split_unit(name).0))
            {
                keys[at].clone_from(key);
                mapped.push(at);
                chosen.extend(column.map(|column| (column, at)));
            }
        }
        let (mut places, mut echoes) = ([None; SPELLINGS.len()], [None; SPELLINGS.len()]);
        for (column, spellings) in SPELLINGS {
            let find = |suffix: &str| {
                let place =
                    |name| keys.iter().position(|key| key.strip_suffix(suffix) == Some(name));
                spellings.iter().copied().find_map(place)
            };
            (places[column as usize], echoes[column as usize]) = (find(""), find(ECHO));
        }
        chosen.into_iter().for_each(|(column, at)| places[column as usize] = Some(at));
        let other_entities = (0..keys.len()).filter(|at| OTHER_ENTITIES.contains(&&*keys[*at]));
        let other_entities = other_entities.collect();
        let (row, layout) = (row.clone(), Layout::Plain);
        let mut header = Self { row, layout, keys, places, echoes, other_entities, mapped };
        header.layout = header.find_layout();
        header.fit_to_layout();
        header.drop_performance();
        header
    }

    fn find_layout(&self) -> Layout {
        use Column::*;
        let by_campaign = self.key(Bidder).starts_with("campaign");
        let has_keywords = self.has(Keyword) || self.has(NegativeKeyword);
        let is_typed = self.keys.first().is_some_and(|first| first == "type");
        if self.has(Entity) && (by_campaign || self.has(CampaignId)) {
            Layout::Amazon
        } else if self.has(ParentId) && self.has_any(&["type"])
            || is_typed && by_campaign && self.has(Match) && (self.has(Group) || self.has(Name))
        {
            Layout::Microsoft
        } else if self.has(CampaignId)
            && has_keywords
            && !self.has(KeywordStatus)
            && (self.key(Bid).contains("cpt")
                || !self.has(Bidder) && self.has_any(&["keywordid", "action"]))
        {
            Layout::Apple
        } else if by_campaign
            && (self.has_any(&GOOGLE) || self.has(Group) && !has_keywords && !self.has(Budget))
        {
            Layout::Google
        } else {
            Layout::Plain
        }
    }

    fn fit_to_layout(&mut self) {
        use Column::*;
        let place_of = |name| self.keys.iter().position(|key| key == name);
        let (kind, cpc_bid) = (place_of("type"), place_of("cpcbid"));
        let stand_ins: &[_] = match self.layout {
            Layout::Plain => &[(Bidder, CampaignId), (Ad, Group)],
            Layout::Apple => &[(Bidder, CampaignId), (Group, GroupId)],
            _ => &[],
        };
        for &(column, stand_in) in stand_ins {
            self.places[column as usize] = self.place(column).or(self.place(stand_in));
        }
        match self.layout {
            Layout::Plain => {
                // Where a row is a keyword in a campaign's ad group, its status is the keyword's.
                let is_of_keyword = self.key(Bidder).starts_with("campaign")
                    && self.has(Group)
                    && self.has(Keyword)
                    && !self.has(KeywordStatus)
                    && ["status", "state"].contains(&self.key(Status));
                if is_of_keyword {
                    self.places[KeywordStatus as usize] = self.places[Status as usize].take();
                }
                self.places[BudgetName as usize..].fill(None);
                self.echoes.fill(None);
            }
            Layout::Microsoft => {
                self.places[Entity as usize] = kind;
                self.places[GroupBid as usize] = cpc_bid.or(self.place(GroupBid));
                self.places[Criterion as usize].take_if(|at| Some(*at) == kind);
                self.places[Bid as usize].take_if(|at| Some(*at) == cpc_bid);
            }
            _ => self.places[Id as usize..].fill(None),
        }
        if self.layout != Layout::Plain {
            self.places[Targeting as usize..BudgetName as usize].fill(None);
            self.echoes[Targeting as usize..BudgetName as usize].fill(None);
        }
        // With no match column, the kind of criterion is the match type.
        if !self.has(Match) {
            self.places[Match as usize] = self.places[Criterion as usize].take();
        }
    }

    /// A report's click rate is the past of one row, and is often zero. Its dates may be its period.
    fn drop_performance(&mut self) {
        let is_report = self.has_any(&PERFORMANCE);
        let is_rate_given = self.key(Column::ClickRate) == "clickrate";
        let mut drop =
            |column: Column| self.places[column as usize].take_if(|at| !self.mapped.contains(at));
        if !is_rate_given && (is_report || self.layout != Layout::Plain) {
            drop(Column::ClickRate);
        }
        let has_period = is_report && self.layout == Layout::Plain && !self.has(Column::Budget);
        if has_period
            && [Column::Start, Column::End].map(|it| self.key(it)) == ["startdate", "enddate"]
        {
            for column in [Column::Start, Column::End] {
                self.places[column as usize].take_if(|at| !self.mapped.contains(at));
            }
        }
    }

    fn has_any(&self, keys: &[&str]) -> bool {
        self.keys.iter().any(|key| keys.contains(&key.as_str()))
    }

    /// Why this is no table of bidders, if it is none.
    pub fn unusable(&self) -> Option<Unusable> {
        use Column::*;
        const KEYWORD: Unusable = Unusable::Lacks("the header has no keyword column");
        let has_any = |columns: &[Column]| columns.iter().any(|column| self.has(*column));
        let has_search_terms = self.has_any(&["searchterm", "customersearchterm"]);
        match self.layout {
            _ if has_search_terms
                && (self.layout != Layout::Plain || self.has_any(&PERFORMANCE)) =>
            {
                Some(Unusable::OtherKind(
                    "this is a report of search terms, which is read as a query log and not as bids",
                ))
            }
            _ if self.has_any(&["adsetname", "adsetid"]) => Some(Unusable::OtherKind(
                "this is a Meta Ads export, which has no keywords and is not read",
            )),
            Layout::Google if has_any(&[Group, CampaignStatus]) => None,
            Layout::Plain if self.known() == 0 => Some(Unusable::Lacks("there is no header")),
            Layout::Plain if !self.has(Bidder) => {
                Some(Unusable::Lacks("the header has no bidder column"))
            }
            Layout::Plain if self.lists_bids() => {
                (!self.has(Bid)).then_some(Unusable::Lacks("the header has no bid column"))
            }
            Layout::Plain => (self.has(Bid)
                || !has_any(&[Budget, CampaignStatus, Targeting, Schedule, FrequencyCap, Wallet]))
            .then_some(KEYWORD),
            _ => (!has_any(&[Keyword, NegativeKeyword, Budget, GroupBid, Bid])).then_some(KEYWORD),
        }
    }

    /// The columns that are not read, and that the user has not told to be ignored.
    pub(super) fn unread(&self) -> Vec<Unread> {
        let places = (0..self.keys.len()).filter(|at| !self.is_read(*at));
        places.filter_map(|at| Unread::new(at, &self.keys[at])).collect()
    }

    /// How many columns it names.
    pub fn known(&self) -> usize {
        self.places.iter().flatten().count()
    }

    /// Refuses a header that names a column twice.
    pub fn check(&self) -> Result<(), String> {
        // Of a column that is mapped and one that has the name already, the mapped one is read.
        let is_twin = |a: usize, b: usize| {
            a != b
                && self.keys[a] == self.keys[b]
                && self.mapped.contains(&a) == self.mapped.contains(&b)
        };
        let is_twice = |at: &&usize| (0..self.keys.len()).any(|other| is_twin(**at, other));
        self.places.iter().flatten().find(is_twice).map_or(Ok(()), |at| {
            Err(format!("two columns are named {}; remove one", quoted(self.row.cell(*at))))
        })
    }

    /// A file of candidate bids needs no keywords.
    pub fn lists_bids(&self) -> bool {
        let has_candidates =
            [Column::Match, Column::Ad, Column::Bid].iter().all(|it| self.has(*it));
        self.has(Column::Keyword) || self.layout == Layout::Plain && has_candidates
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

    /// Or ignored on purpose.
    pub fn is_read(&self, at: usize) -> bool {
        self.places.contains(&Some(at))
            || self.echoes.contains(&Some(at))
            || self.mapped.contains(&at)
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
