//! The most that any allocation could have earned on a scenario.

use std::ops::Range;

use allot_api::v1::{BidderUpdate, Pacing, Policy, Pricing, UpdateSettingsRequest};
use allot_auction::{Auction, BidderId, Micros};
use allot_protocol::Settings;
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
            let (texts, asked) = self.log.distinct(day.clone());
            let mut counts = vec![0.0; texts.len()];
            asked.iter().for_each(|ask| counts[*ask] += 1.0);
            builder.add(self.log.times[day.start], &texts, &counts);
        }
        let solution = builder.problem.solve();

        let any = |test: &dyn Fn(&BidderUpdate) -> bool| self.bidders.iter().any(test);
        let inside = |time: i64| period.start < time && time < period.end;
        let caveats = [
            (!solution.is_optimal, "the LP is too large or too hard to solve"),
            (settings.pricing() == Pricing::Gsp, "gsp prices are taken to be the bids"),
            (settings.pricing() == Pricing::NextAliveBid, "every bidder is taken to stay alive"),
            (any(&|it| it.pacing() == Pacing::Even), "pacing is left out"),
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
            ..bidder.clone()
        });
        Ok(Self {
            ledger: LocalLedger::open(relaxed.collect(), settings, period.start)?,
            settings,
            days: HashMap::default(),
            owners: Vec::new(),
            problem: Problem::new(slots.max(1)),
        })
    }

    /// Adds a demand for each text, paid from the budget days that are open at `time`.
    pub fn add(&mut self, time: i64, texts: &[&str], counts: &[f64]) {
        self.ledger.jump_to(time);
        let (mut market, _) = self.ledger.market(texts, 0);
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

        let (reserve, mut awards) = (self.settings.reserve(Micros::ZERO), Vec::new());
        for (list, count) in (0..).zip(counts) {
            let slots = budgets.len();
            let auction = Auction { lists: &[list], slots, reserve, ..Auction::default() };
            market.preview(auction, &mut awards).expect("the lists are complete");
            let edges = awards.drain(..).map(|award| Edge {
                budget: budgets[award.offer.contender],
                value: award.price.get() as f64 * count,
            });
            self.problem.demand(edges.filter(|edge| edge.value > 0.0));
        }
    }
}
