//! What scoring and indexing cost, in the scorer's own steps and in the offers that it lists.

use allot_api::v1::{
    Bid, BidList, BidderUpdate, DeleteBidderRequest, MatchType, PutBiddersRequest,
};
use allot_ledger::Ledger;
use allot_protocol::pb::{BootstrapConfig, Filters, Layout, ScoreReply, ScoreRequest, command};
use allot_protocol::{Filter, ShardId};
use allot_scoring::Scorer;

#[derive(Default)]
struct Shard {
    ledger: Ledger,
    scorer: Scorer,
}

fn broad(keyword: &str, bid_micros: i64) -> Bid {
    Bid {
        keyword: keyword.into(),
        match_type: MatchType::Broad.into(),
        bid_micros,
        ..Bid::default()
    }
}

fn bidder(id: impl ToString, bids: impl IntoIterator<Item = Bid>) -> BidderUpdate {
    let bids = Some(BidList { bids: bids.into_iter().collect() });
    BidderUpdate {
        id: id.to_string(),
        daily_budget_micros: Some(1 << 40),
        bids,
        ..Default::default()
    }
}

impl Shard {
    fn with(bidders: impl IntoIterator<Item = BidderUpdate>) -> Self {
        let (mut shard, layout) = (Self::default(), Some(Layout::initial(ShardId(0), 1)));
        shard.apply(command::Kind::Bootstrap(BootstrapConfig { layout, keys: vec![] }));
        shard.put(bidders);
        shard.scorer.catch_up(&mut shard.ledger);
        shard
    }

    fn apply(&mut self, command: command::Kind) {
        self.ledger.apply(self.ledger.stamp(1, command.into()));
        let changed = self.ledger.take_changed_bidders();
        self.scorer.observe(&self.ledger, changed);
    }

    fn put(&mut self, bidders: impl IntoIterator<Item = BidderUpdate>) {
        self.apply(command::Kind::Put(PutBiddersRequest {
            bidders: bidders.into_iter().collect(),
        }));
    }

    fn score(&mut self, queries: &[impl AsRef<str>]) -> ScoreReply {
        self.score_repeated(queries, 1)
    }

    fn score_repeated(&mut self, queries: &[impl AsRef<str>], repeats: u32) -> ScoreReply {
        let mut filters = Filters::default();
        queries
            .iter()
            .for_each(|it| filters.push(Filter { text: it.as_ref(), ..Filter::default() }));
        let request = ScoreRequest {
            settings: Some(**self.ledger.settings()),
            filters: Some(filters),
            ranks: vec![1; queries.len()],
            slots: vec![repeats; queries.len()],
            margin: 1.0,
            ..Default::default()
        };
        self.scorer.score(&self.ledger, &request)
    }

    fn steps(&mut self, work: impl FnOnce(&mut Self)) -> usize {
        let before = self.scorer.steps();
        work(self);
        self.scorer.catch_up(&mut self.ledger);
        self.scorer.steps() - before
    }
}

#[test]
fn queries_share_a_crowds_list_whatever_else_they_match() {
    let bids = |number: i64| {
        let negative = Bid { negative: true, ..broad(&format!("model{}", number + 1), 0) };
        [broad("shoes", 1000 + number), broad(&format!("model{number}"), 5), negative]
    };
    let mut shard = Shard::with((0..2000).map(|number| bidder(number, bids(number))));
    let reply = shard.score(&(0..1000).map(|it| format!("shoes model{it}")).collect::<Vec<_>>());
    assert_eq!((reply.lists.unwrap().count(), reply.list_lengths.len()), (1000, 1001));
    assert!(reply.offer_contenders.len() <= 2001);
}

#[test]
fn the_negatives_of_bidders_that_are_not_listed_cost_nothing() {
    let steps = |negatives: usize| {
        let negative =
            |ad: usize| Bid { negative: true, ad_id: ad.to_string(), ..broad("free", 0) };
        let mut shard = Shard::with([
            bidder("a", [broad("shoes", 5)]),
            bidder("b", (0..negatives).map(negative)),
        ]);
        shard.steps(|shard| assert_eq!(shard.score(&["free shoes"]).offer_bids_micros, [5]))
    };
    assert_eq!(steps(50_000), steps(1));
}

#[test]
fn replacing_and_deleting_many_ads_on_a_shared_keyword_is_linear() {
    let steps = |ads: i64| {
        let large = |base: i64| {
            bidder(
                "large",
                (0..ads).map(|ad| Bid { ad_id: ad.to_string(), ..broad("a", base + ad) }),
            )
        };
        let mut shard = Shard::with([large(1), bidder("small", [broad("a", 7)])]);
        let steps = shard.steps(|shard| shard.put([large(2)]))
            + shard.steps(|it| {
                it.apply(command::Kind::Delete(DeleteBidderRequest { id: "large".into() }))
            });
        assert_eq!(shard.score(&["a"]).offer_bids_micros, [7]);
        steps
    };
    assert!(steps(40_000) < 5 * steps(10_000));
}

#[test]
fn a_bidders_old_bids_count_until_all_its_new_ones_do_unless_its_terms_changed() {
    let large =
        |bid| bidder("large", (0..20_000).map(|number: u32| broad(&number.to_string(), bid)));
    let mut shard = Shard::with([large(1)]);
    let raised = BidderUpdate { daily_budget_micros: Some(1 << 41), ..large(3) };
    for (update, meanwhile, after) in [(large(2), vec![1, 1], [2, 2]), (raised, vec![], [3, 3])] {
        shard.put([update]);
        let mut slices = 0;
        while let (observed, in_force) = shard.scorer.changes()
            && in_force < observed
        {
            assert_eq!(shard.score(&["0", "19999"]).offer_bids_micros, meanwhile);
            shard.scorer.index_some(&shard.ledger);
            slices += 1;
        }
        assert!(slices > 2);
        assert_eq!(shard.score(&["0", "19999"]).offer_bids_micros, after);
    }
}

#[test]
fn a_request_that_costs_too_much_is_answered_in_part() {
    let keywords =
        |first: usize| (0..first).map(move |second| broad(&format!("{first} {second}"), 5));
    let mut shard = Shard::with((0..200).map(|number| bidder(number, keywords(number))));
    let query = (0..200).map(|word| format!("{word} ")).collect::<String>();
    let reply = shard.score(&vec![query; 100]);
    assert!((1..20).contains(&reply.lists.unwrap().count()) && reply.work < 2.0);
}

#[test]
fn a_query_that_matches_hundreds_of_negatives_costs_their_sum_with_the_bids() {
    let bids = |number: i64| {
        [broad("a", 5), Bid { negative: true, ..broad(&(number % 400).to_string(), 0) }]
    };
    let mut shard = Shard::with((0..4000).map(|number| bidder(number, bids(number))));
    let query = (0..400).map(|word| format!("{word} ")).collect::<String>() + "a";
    let steps = shard.steps(|shard| assert_eq!(shard.score(&[query]).offer_bids_micros, []));
    assert!(steps < 200 * 4000, "{steps}");
}

#[test]
fn a_shared_list_reaches_past_the_bidders_that_the_router_will_block() {
    let bids = |id: i64| {
        let negative = (id >= 40).then(|| Bid { negative: true, ..broad("free", 0) });
        [broad("shoes", 1000 + id)].into_iter().chain(negative)
    };
    let mut shard = Shard::with((0..60).map(|id| bidder(id, bids(id))));
    let reply = shard.score(&(0..8).map(|it| format!("free shoes {it}")).collect::<Vec<_>>());
    assert!(matches!(reply.list_lengths[..], [21..60]), "{:?}", reply.list_lengths);
}

#[test]
fn repeated_queries_have_one_list_each_until_many_have_the_same_keyword() {
    let mut shard =
        Shard::with((0..10).map(|id| bidder(id, ["a", "b", "c"].map(|it| broad(it, 1000 + id)))));
    let queries: Vec<_> = (0..40).map(|it| format!("a b {it}")).collect();
    let lists = shard.score_repeated(&queries, 100).lists.unwrap();
    assert!(lists.iter().map(<[u32]>::len).eq([1; 31].into_iter().chain([2; 9])));
}
