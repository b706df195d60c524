//! The bidders of an audited run.
//!
//! Each bids on one keyword, so a call in doubt clouds the accounts of a few bidders only. Each
//! keyword has high bidders whose budgets run out, and a low one whose budget never does. Of the
//! high ones, the first has a frequency cap and the second has targeting. The low one is paced.
//!
//! Most keywords also have a high bidder or two whose budgets last, and whose wallets run out. Some low
//! bidders keep changing between rich wallets and none, and so between shards.

use allot_api::v1::{Bid, BidderUpdate, Billing, Pacing};

use crate::BidderBuilder;

const KEYWORDS: usize = 16;
/// The window outlasts any run.
pub const CAP: (usize, &str) = (2, "2/90d");
pub const UNWANTED_LABEL: &str = "device:tv";
const ZONES: [&str; 3] = ["UTC", "America/Sao_Paulo", "Europe/London"];

#[derive(Clone, Debug)]
pub struct AuditedBidder {
    pub id: String,
    pub keyword: String,
    pub bid: i64,
    pub billing: Billing,
    /// The daily budget that it starts with.
    pub budget: i64,
    pub is_scarce: bool,
    pub is_capped: bool,
    pub is_targeted: bool,
    /// The scarce wallet that it always spends from.
    pub wallet: Option<String>,
    pub changes_wallets: bool,
}

#[derive(Clone, Debug)]
pub struct Market {
    pub name: String,
    pub sellers: Vec<AuditedBidder>,
    pub keywords: Vec<String>,
    pub scarce_wallets: Vec<String>,
    pub rich_wallets: Vec<String>,
}

impl Market {
    /// `name` keeps its bidders and keywords apart from those of other runs on the same cluster.
    pub fn new(name: &str, random: &mut fastrand::Rng) -> Self {
        let keywords: Vec<_> = (0..KEYWORDS).map(|number| format!("{name} {number}")).collect();
        let mut sellers = Vec::new();
        let wallets =
            |kind, count| Vec::from_iter((0..count).map(|it| format!("{name} {kind} {it}")));
        let (scarce_wallets, rich_wallets) = (wallets("scarce", 4), wallets("rich", 3));
        for (number, keyword) in keywords.iter().enumerate() {
            // Every third keyword is asked for several slots, which one wallet's bidders may all win.
            for place in 0..[6, 5, 4][number % 3] {
                let is_scarce = (1..4).contains(&place);
                let bid = if place > 0 { random.i64(500_000..1_000_000) } else { 1000 };
                let billings =
                    [Billing::Allocation, Billing::Allocation, Billing::Impression, Billing::Click];
                sellers.push(AuditedBidder {
                    id: format!("{keyword} {place}"),
                    keyword: keyword.clone(),
                    bid,
                    billing: billings[random.usize(..billings.len())],
                    budget: bid * if is_scarce { random.i64(1..8) } else { 100_000_000 },
                    is_scarce,
                    is_capped: place == 1,
                    is_targeted: place == 2,
                    wallet: (place >= 4).then(|| scarce_wallets[number % 4].clone()),
                    changes_wallets: place == 0 && number < 4,
                });
            }
        }
        Self { name: name.into(), sellers, keywords, scarce_wallets, rich_wallets }
    }

    pub fn wallets(&self) -> impl Iterator<Item = &String> {
        self.scarce_wallets.iter().chain(&self.rich_wallets)
    }

    pub fn bidders(&self) -> Vec<BidderUpdate> {
        let bidders = self.sellers.iter().zip(ZONES.iter().cycle()).map(|(seller, zone)| {
            let (keyword, bid_micros) = (seller.keyword.clone(), seller.bid);
            let bid = Bid {
                keyword,
                bid_micros,
                ad_id: seller.id.clone(),
                click_rate_ppm: 500_000,
                ..Bid::default()
            };
            let terms = BidderUpdate {
                frequency_cap: seller.is_capped.then(|| CAP.1.into()),
                targeting: seller.is_targeted.then(|| format!("-{UNWANTED_LABEL}")),
                pacing: if seller.is_scarce { Pacing::Asap } else { Pacing::Smooth }.into(),
                schedule: (!seller.is_scarce).then(|| "mon-sun".into()),
                wallet: seller.wallet.clone(),
                ..seller.with_budget(seller.budget)
            };
            terms.with(bid).billed_on(seller.billing).in_zone(zone)
        });
        bidders.collect()
    }
}

impl AuditedBidder {
    pub fn with_budget(&self, micros: i64) -> BidderUpdate {
        BidderUpdate {
            id: self.id.clone(),
            daily_budget_micros: Some(micros),
            ..Default::default()
        }
    }
}
