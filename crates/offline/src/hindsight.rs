//! The most that any allocation could have earned on a scenario.

use std::ops::Range;

use allot_api::v1::{BidderUpdate, Pacing, Policy, Pricing, UpdateSettingsRequest};
use allot_auction::{Auction, BidderId, ListId, Market, Micros};
use allot_protocol::{AuctionParams, Settings};
use foldhash::HashMap;

use crate::local_ledger::LocalLedger;
use crate::optimum::{Edge, Problem};
use crate::{Error, Scenario};

/// The optimum of the fractional allocation LP, or a proven upper bound on it.
#[derive(Clone, Debug)]
pub struct Hindsight {
    /// No policy can earn more.
    pub revenue: Micros,
    /// Why `revenue` is only an upper bound. With none, it is the optimum.
    pub caveats: Vec<&'static str>,
}

impl Scenario {
    /// Of `settings`, only the pricing and the reserve count.
    pub fn hindsight(&self, settings: Settings) -> Result<Hindsight, Error> {
        let (period, days) = (self.log.period(), self.between_midnights());
        let mut builder = Builder::new(&self.bidders, settings, self.slots, period.clone())?;
        for day in &days {
            let (requests, asked) = self.log.distinct(day.clone());
            let mut counts = vec![0.0; requests.len()];
            asked.iter().for_each(|ask| counts[*ask] += 1.0);
            builder.add(self.log.times[day.start], &requests, &counts);
        }
        let solution = builder.problem.solve();

        let any = |test: &dyn Fn(&BidderUpdate) -> bool| self.bidders.iter().any(test);
        let inside = |time: i64| period.start < time && time < period.end;
        let caveats = [
            (!solution.is_optimal, "the LP is too large or too hard to solve"),
            (settings.pricing() == Pricing::Gsp, "gsp prices are taken to be the bids"),
            (settings.pricing() == Pricing::NextAliveBid, "every bidder is taken to stay alive"),
            (!self.wallets.is_empty(), "wallets are left out"),
            (any(&|it| it.pacing() > Pacing::Asap), "pacing is left out"),
            (
                any(&|it| !it.schedule().is_empty() || !it.frequency_cap().is_empty()),
                "schedules and frequency caps are left out",
            ),
            (
                builder.is_relaxed,
                "every slot counts in full, at its bid, and an ad may fill several",
            ),
            (
                any(&|it| inside(it.start_time()) || inside(it.end_time())),
                "starts and ends within the log are left out",
            ),
            (
                days.len() > 1 && any(&|it| it.lifetime_budget_micros.is_some()),
                "lifetime budgets limit each day, not their sum",
            ),
        ];
        Ok(Hindsight {
            revenue: Micros::clamped(solution.upper_bound.round() as i64),
            caveats: caveats.into_iter().filter_map(|(holds, why)| holds.then_some(why)).collect(),
        })
    }
}

/// Makes the LP from the offers of a ledger on which nothing is ever spent.
///
/// What the LP cannot express is relaxed, so that its optimum can only rise: a price becomes the
/// most that it could be, and a bidder that runs for part of the period runs for all of it.
pub(crate) struct Builder {
    ledger: LocalLedger,
    settings: Settings,
    /// The position among the problem's budgets of each bidder's day.
    days: HashMap<(BidderId, String), usize>,
    /// Whose each of the problem's budgets is.
    pub owners: Vec<BidderId>,
    pub problem: Problem,
    /// Some request has more than the LP can express.
    is_relaxed: bool,
}

impl Builder {
    pub fn new(
        bidders: &[BidderUpdate],
        settings: Settings,
        slots: usize,
        period: Range<i64>,
    ) -> Result<Self, Error> {
        let pricing = match settings.pricing() {
            Pricing::NextBid | Pricing::NextAliveBid => Pricing::NextBid,
            _ => Pricing::First,
        };
        let (policy, pricing) = (Policy::Greedy.into(), pricing.into());
        let change = UpdateSettingsRequest { policy, pricing, ..Default::default() };
        let settings = settings.updated(&change).map_err(Error::Refused)?;
        let runs = |it: &&BidderUpdate| {
            it.start_time() < period.end && (it.end_time() == 0 || it.end_time() > period.start)
        };
        let relaxed = bidders.iter().filter(runs).map(|bidder| BidderUpdate {
            start_time: None,
            end_time: None,
            pacing: Pacing::Asap.into(),
            schedule: None,
            frequency_cap: None,
            ..bidder.clone()
        });
        Ok(Self {
            ledger: LocalLedger::open(
                relaxed.collect(),
                &Default::default(),
                settings,
                period.start,
            )?,
            settings,
            days: HashMap::default(),
            owners: Vec::new(),
            is_relaxed: false,
            problem: Problem::new(slots.max(1)),
        })
    }

    /// Adds a demand for each request, paid from the budget days that are open at `time`.
    pub fn add(&mut self, time: i64, requests: &[&AuctionParams], counts: &[f64]) {
        self.ledger.jump_to(time);
        let (mut market, _) = self.ledger.market(requests, 0);
        let bidders = self.ledger.bidders().into_iter();
        let mut today: HashMap<_, _> = bidders.map(|bidder| (bidder.id, bidder.day)).collect();
        let budgets = market.contenders().iter().map(|contender| {
            let day = today.remove(contender.id.as_str()).unwrap_or_default();
            *self.days.entry((contender.id.clone(), day)).or_insert_with(|| {
                self.owners.push(contender.id.clone());
                self.problem.budgets.push(contender.funds.left().get() as f64);
                self.owners.len() - 1
            })
        });
        let budgets: Vec<_> = budgets.collect();

        let has_multi_slot = market.contenders().iter().any(|it| it.terms.more_slots > 0);
        let mut awards = Vec::new();
        for ((list, request), count) in (0..).zip(requests).zip(counts) {
            let auction = request.auction(&self.settings);
            let values: Vec<_> = if has_multi_slot
                || auction.has_candidates
                || !auction.slot_weights.is_empty()
            {
                self.is_relaxed = true;
                best_bids(&market, list)
            } else {
                let auction = Auction { lists: &[list], slots: budgets.len(), ..auction };
                market.preview(auction, &mut awards).expect("the lists are complete");
                awards.drain(..).map(|award| (award.offer.contender, award.expected())).collect()
            };
            let edges = values
                .into_iter()
                .map(|(at, value)| Edge { budget: budgets[at], value: value.get() as f64 * count });
            self.problem.demand(edges.filter(|edge| edge.value > 0.0));
        }
    }
}

/// Each contender's highest expected bids on a list, as many as it may fill slots.
fn best_bids(market: &Market, list: ListId) -> Vec<(usize, Micros)> {
    let mut bids: Vec<_> = market.listed(list).map(|it| (it.contender, it.expected())).collect();
    bids.sort_unstable_by(|a, b| b.cmp(a));
    let slots = |contender: usize| 1 + usize::from(market.contenders()[contender].terms.more_slots);
    bids.chunk_by(|a, b| a.0 == b.0)
        .flat_map(|own| own.iter().take(slots(own[0].0)))
        .copied()
        .collect()
}
