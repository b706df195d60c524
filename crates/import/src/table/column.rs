//! The columns that are read, and how files spell them.

use crate::cell::key;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Column {
    Bidder,
    Keyword,
    Bid,
    Budget,
    Match,
    /// Says whether a keyword is negative, and may have its match type too.
    Criterion,
    Negative,
    Ad,
    ClickRate,
    Billing,
    TimeZone,
    LifetimeBudget,
    Start,
    End,
    Status,
    Paused,
    Enabled,
    CampaignStatus,
    GroupStatus,
    KeywordStatus,
    Operation,
    Strategy,
    Pacing,
    Currency,
    BudgetType,
    // These are read only in plain files.
    Targeting,
    Schedule,
    FrequencyCap,
    MaxSlots,
    Wallet,
    /// An export has it for people to read.
    LearnedClickRate,
    // The rest are read only in exports.
    BudgetName,
    CampaignId,
    Group,
    GroupId,
    GroupBid,
    StatusReasons,
    NegativeKeyword,
    KeywordOrList,
    Entity,
    Product,
    Approval,
    Id,
    ParentId,
    Name,
}

/// Each column's spellings, as keys. Where a header has two of them, the earlier one is read.
#[rustfmt::skip]
pub(super) const SPELLINGS: [(Column, &[&str]); 45] = [
    (Column::Bidder, &["bidder", "bidderid", "biddername", "advertiser", "advertiserid",
        "advertisername", "campaign", "campaignname"]),
    (Column::Keyword, &["keyword", "keywordtext", "keywords", "searchkeyword",
        "keywordorproducttargeting", "searchterm", "query"]),
    (Column::Bid, &["bid", "bidvalue", "bidamount", "bidprice", "keywordbid", "maxbid", "maxcpc",
        "keywordmaxcpc", "maximumcpc", "currentmaximumcpc", "keywordmaxcptbid", "maxcptbid",
        "cpcbid", "cptbid", "currentmaxcpc"]),
    (Column::Budget, &["dailybudget", "campaigndailybudget", "budgetperday", "averagedailybudget",
        "budget", "campaignbudget", "budgetamount"]),
    (Column::Match, &["match", "matchtype", "keywordmatchtype", "searchkeywordmatchtype",
        "bidmatchtype"]),
    (Column::Criterion, &["criteriontype", "keywordtype", "type"]),
    (Column::Negative, &["negative", "isnegative"]),
    (Column::Ad, &["ad", "adid", "adname", "creative", "creativeid", "productid", "sku"]),
    (Column::ClickRate, &["clickrate", "clickthroughrate", "ctr"]),
    (Column::Billing, &["billing", "billingmode", "billingtype"]),
    (Column::TimeZone, &["timezone", "tz"]),
    (Column::LifetimeBudget, &["lifetimebudget", "totalbudget"]),
    (Column::Start, &["start", "startdate", "starttime", "campaignstartdate"]),
    (Column::End, &["end", "enddate", "endtime", "campaignenddate"]),
    (Column::Status, &["status", "state", "bidderstatus", "advertiserstatus"]),
    (Column::Paused, &["paused", "ispaused"]),
    (Column::Enabled, &["enabled", "isenabled", "active", "isactive"]),
    (Column::Strategy, &["bidstrategytype", "campaignbidstrategytype", "biddingstrategy", "bidstrategy"]),
    (Column::Pacing, &["pacing"]),
    (Column::Targeting, &["targeting"]),
    (Column::Schedule, &["schedule"]),
    (Column::FrequencyCap, &["frequencycap"]),
    (Column::MaxSlots, &["maxslots"]),
    (Column::Wallet, &["wallet", "walletid", "walletname"]),
    (Column::LearnedClickRate, &["learnedclickrate"]),
    (Column::Currency, &["currency", "currencycode"]),
    (Column::BudgetType, &["budgettype", "budgetperiod"]),
    (Column::BudgetName, &["budgetname", "sharedbudget", "sharedbudgetname", "budgetid"]),
    (Column::CampaignId, &["campaignid"]),
    (Column::CampaignStatus, &["campaignstatus", "campaignstate"]),
    (Column::Group, &["adgroup", "adgroupname"]),
    (Column::GroupId, &["adgroupid"]),
    (Column::GroupBid, &["adgroupdefaultbid", "defaultmaxcpc", "adgroupmaxcpc", "defaultbid",
        "searchbid"]),
    (Column::GroupStatus, &["adgroupstatus", "adgroupstate"]),
    (Column::KeywordStatus, &["keywordstatus", "keywordstate", "searchkeywordstatus"]),
    (Column::StatusReasons, &["statusreasons"]),
    (Column::NegativeKeyword, &["negativekeyword"]),
    (Column::KeywordOrList, &["keywordorlist"]),
    (Column::Entity, &["entity", "recordtype"]),
    (Column::Product, &["product"]),
    (Column::Operation, &["operation", "action"]),
    (Column::Approval, &["editorialstatus", "approvalstatus"]),
    (Column::Id, &["id"]),
    (Column::ParentId, &["parentid"]),
    (Column::Name, &["name"]),
];

impl Column {
    /// The column that has this among its spellings.
    pub fn named(name: &str) -> Option<Self> {
        let name = key(name);
        SPELLINGS
            .iter()
            .find(|(_, spellings)| spellings.contains(&&*name))
            .map(|(column, _)| *column)
    }

    /// Whether its values are words from a fixed list, which `--value` can translate.
    pub fn has_words(self) -> bool {
        use Column::*;
        matches!(
            self,
            Match
                | Criterion
                | Negative
                | Billing
                | Pacing
                | BudgetType
                | Entity
                | Product
                | Operation
                | Status
                | Paused
                | Enabled
                | CampaignStatus
                | GroupStatus
                | KeywordStatus
                | Strategy
        )
    }
}
