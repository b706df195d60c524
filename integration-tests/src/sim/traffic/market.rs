//! Markets and queries drawn from the whole range of the limits, and what the model makes of them.

use allot_api::v1::*;
use fastrand::Rng;

use crate::model;

/// The model compares every bid with every query, so their product is kept under this.
const MODEL_WORK: usize = 1_500_000;

/// From 1 to `most`, with every order of magnitude as likely as another.
pub fn any_size(random: &mut Rng, most: usize) -> usize {
    (most as f64 + 0.99).powf(random.f64()) as usize
}

struct Keyword {
    words: Vec<usize>,
    bid: Bid,
}

impl Keyword {
    fn matches(&self, query: &[usize], has_word: &[bool]) -> bool {
        self.words.iter().all(|word| has_word[*word])
            && match self.bid.match_type() {
                MatchType::Broad => true,
                MatchType::Phrase => query.windows(self.words.len()).any(|it| it == self.words),
                _ => query == self.words,
            }
    }
}

/// A query with the numbers of its words.
pub type Query = (AllocateRequest, Vec<usize>);
/// Each placement's bidder, ad and price.
pub type Answer = Vec<(String, String, i64)>;

/// Its bidders and words begin with its name, so that markets in one cluster do not meet.
pub struct Market {
    name: &'static str,
    vocabulary: usize,
    /// Word 0 is in this share of the keywords and queries.
    crowding: f64,
    /// In tie order.
    bidders: Vec<model::Bidder>,
    keywords: Vec<Vec<Keyword>>,
    highest_bid: i64,
}

impl Market {
    pub fn draw(name: &'static str, most_bids: usize, random: &mut Rng) -> Self {
        let (vocabulary, crowding) =
            (1 + any_size(random, 400), [0.0, 0.3, 0.9][random.usize(..3)]);
        let (amounts, step) = ([1, 5, 200][random.usize(..3)], [1, 10_000][random.usize(..2)]);
        let (bidders, keywords) = Default::default();
        let mut market =
            Self { name, vocabulary, crowding, bidders, keywords, highest_bid: amounts * step };
        let count = any_size(random, 2000).max(any_size(random, 2000));
        let (bids_each, wins) =
            (any_size(random, (most_bids / count).max(1)), any_size(random, 200));
        let negatives = [0.0, 0.05, 0.4][random.usize(..3)];
        for number in 0..count {
            let pays_per_click = random.u8(..4) == 0;
            let keywords = (0..random.usize(1..=2 * bids_each)).map(|_| {
                let negative = random.f64() < negatives;
                let most_words = if random.u8(..50) == 0 { 60 } else { 2 };
                let mut words = market.words(most_words, random);
                words
                    .iter_mut()
                    .filter(|_| negative)
                    .for_each(|it| *it = random.usize(..vocabulary));
                let bid = Bid {
                    keyword: market.text(&words),
                    match_type: [1, 2, 3, 3][random.usize(..4)],
                    negative,
                    bid_micros: step * random.i64(0..=amounts),
                    ad_id: ["", "", "", "x", "y"][random.usize(..5)].into(),
                    click_rate_ppm: if pays_per_click { random.u32(1..=4) * 250_000 } else { 0 },
                };
                Keyword { words, bid }
            });
            let keywords = keywords.collect();
            market.keywords.push(keywords);
            market.bidders.push(model::Bidder {
                id: format!("{name}{number}"),
                budget: step * random.i64(0..=amounts * wins as i64),
                spent: 0,
                rate: pays_per_click.then_some(0),
                bids: vec![0],
                planned: vec![false],
                weight: 1.0,
            });
        }
        market
    }

    fn words(&self, most: usize, random: &mut Rng) -> Vec<usize> {
        let word = |random: &mut Rng| any_size(random, self.vocabulary) - 1;
        let mut words: Vec<_> = (0..random.usize(1..=most)).map(|_| word(random)).collect();
        if random.f64() < self.crowding {
            words[0] = 0;
        }
        words
    }

    pub fn text(&self, words: &[usize]) -> String {
        words.iter().map(|word| format!("{}{word}", self.name)).collect::<Vec<_>>().join(" ")
    }

    pub fn updates(&self) -> Vec<BidderUpdate> {
        let update = |(bidder, keywords): (&model::Bidder, &Vec<Keyword>)| BidderUpdate {
            id: bidder.id.clone(),
            daily_budget_micros: Some(bidder.budget),
            billing: if bidder.rate.is_some() { Billing::Click } else { Billing::Allocation }
                .into(),
            bids: Some(BidList { bids: keywords.iter().map(|it| it.bid.clone()).collect() }),
            ..Default::default()
        };
        self.bidders.iter().zip(&self.keywords).map(update).collect()
    }

    /// How many queries the model can decide in a short while.
    pub fn affordable_queries(&self) -> usize {
        let bids = self.keywords.iter().map(Vec::len).sum::<usize>();
        (MODEL_WORK / (bids + 4 * self.bidders.len())).clamp(50, 4000)
    }

    /// Some queries have request ids, and some of those are sent again.
    pub fn queries(&self, count: usize, random: &mut Rng) -> Vec<Query> {
        let [repeats, ids, reserves] = [(); 3].map(|()| [0.0, 0.0, 0.3, 0.99][random.usize(..4)]);
        let most_slots = [1, 1, 3, 10, 100][random.usize(..5)].min(20_000 / count).max(1);
        let mut queries = Vec::<Query>::new();
        for number in 0..count {
            let earlier =
                queries.get(random.usize(..number.max(1))).filter(|_| random.f64() < repeats);
            if let Some(copy) = earlier.filter(|it| !it.0.request_id.is_empty() && random.bool()) {
                queries.push(copy.clone());
                continue;
            }
            let most_words = if random.u8(..100) == 0 { 400 } else { 5 };
            let words = earlier.map_or_else(|| self.words(most_words, random), |it| it.1.clone());
            let request = AllocateRequest {
                query: self.text(&words),
                slots: random.usize(1..=most_slots) as u32,
                reserve_micros: if random.f64() < reserves {
                    random.i64(0..=self.highest_bid)
                } else {
                    0
                },
                request_id: if random.f64() < ids {
                    random.u128(..).to_string()
                } else {
                    String::new()
                },
                ..AllocateRequest::default()
            };
            queries.push((request, words));
        }
        queries
    }

    /// Decides a query by the model, and charges for it.
    pub fn allocate(&mut self, rules: (Policy, Pricing), (request, words): &Query) -> Answer {
        let (mut has_word, mut ads) = (vec![false; self.vocabulary], Vec::new());
        words.iter().for_each(|word| has_word[*word] = true);
        for (bidder, keywords) in self.bidders.iter_mut().zip(&self.keywords) {
            let matching =
                keywords.iter().filter(|it| it.matches(words, &has_word)).map(|it| &it.bid);
            let (negatives, bids): (Vec<_>, Vec<_>) = matching.partition(|bid| bid.negative);
            let rate = |bid: &Bid| bidder.rate.map(|_| i64::from(bid.click_rate_ppm));
            let expected =
                |bid: &Bid| (bid.bid_micros * rate(bid).unwrap_or(1_000_000) + 999_999) / 1_000_000;
            let usable = bids.into_iter().filter(|bid| {
                (1..=bidder.budget).contains(&bid.bid_micros)
                    && negatives.iter().all(|it| !it.ad_id.is_empty() && it.ad_id != bid.ad_id)
            });
            let best = usable.min_by_key(|bid| -expected(bid));
            ads.push(best.map_or("", |bid| &bid.ad_id));
            (bidder.bids[0], bidder.rate) =
                best.map_or((0, bidder.rate), |bid| (bid.bid_micros, rate(bid)));
        }
        let terms = (0, request.slots as usize, request.reserve_micros);
        let placed =
            model::allocate(&mut self.bidders, rules, terms).into_iter().map(|(id, price)| {
                let number: usize =
                    id[self.name.len()..].parse().expect("an id ends in its number");
                (id, ads[number].to_owned(), price)
            });
        placed.collect()
    }
}
