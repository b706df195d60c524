//! The bidders of an audited run.
//!
//! Each bids on one keyword, so a call in doubt clouds the accounts of a few bidders only. Each
//! keyword has high bidders whose budgets run out, and a low one whose budget never does. Of the
//! high ones, the first has a frequency cap and the second has targeting. The low one is paced.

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
}

#[derive(Clone, Debug)]
pub struct Market {
    pub sellers: Vec<AuditedBidder>,
    pub keywords: Vec<String>,
}

impl Market {
    /// `name` keeps its bidders and keywords apart from those of other runs on the same cluster.
    pub fn new(name: &str, random: &mut fastrand::Rng) -> Self {
        let keywords: Vec<_> = (0..KEYWORDS).map(|number| format!("{name} {number}")).collect();
        let mut sellers = Vec::new();
        for keyword in &keywords {
            for place in 0..4 {
                let is_scarce = place > 0;
                let bid = if is_scarce { random.i64(500_000..1_000_000) } else { 1000 };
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
                });
            }
        }
        Self { sellers, keywords }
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
