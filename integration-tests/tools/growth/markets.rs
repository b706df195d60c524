//! Markets in which each query matches thousands of bids.

use std::fmt::Write;
use std::path::Path;

use allot_import::Queries;
use allot_testkit::measure::Workload;
use fastrand::Rng;

const QUERIES: usize = 1_000_000;

/// Bids are from 0.10 to 0.99, and the budgets add up to a few times what the queries can earn.
fn write(
    workload: &Workload,
    (bidders, bids_each): (usize, usize),
    queries: &[String],
    mut keyword: impl FnMut(&mut Rng) -> (String, &'static str),
) {
    let mut random = Rng::with_seed(1);
    let mut file = String::from("bidder,keyword,match,bid,daily_budget\n");
    for bidder in 0..bidders {
        let budget = QUERIES / bidders * random.usize(100..300) / 100;
        let mut keywords = std::collections::BTreeSet::new();
        while keywords.len() < bids_each {
            keywords.insert(keyword(&mut random));
        }
        for (text, kind) in keywords {
            let cents = random.u8(10..100);
            writeln!(file, "{bidder},{text},{kind},0.{cents},{budget}").expect("a String grows");
        }
    }
    let log: Vec<_> = (0..QUERIES).map(|_| &*queries[random.usize(..queries.len())]).collect();
    std::fs::write(&workload.bidders, file).expect("the bidders are written");
    std::fs::write(&workload.queries, log.join("\n")).expect("the queries are written");
}

/// 20,000 bidders with 50 keywords each: one to three words of a query, adjacent for a phrase.
pub fn of_words(log: &Path, workload: &Workload) {
    let plain = |text: &str| text.replace(|it: char| !it.is_alphanumeric(), " ").to_lowercase();
    let log = Queries::open(log, &Default::default()).expect("the queries can be read");
    let queries = log.map(|query| plain(&query.expect("a good query").text));
    let queries: Vec<_> = queries.filter(|query| !query.trim().is_empty()).collect();
    assert!(queries.len() >= 100, "so few queries cannot give each bidder 50 keywords");
    write(workload, (20_000, 50), &queries, |random| {
        let mut words: Vec<_> = queries[random.usize(..queries.len())].split_whitespace().collect();
        let (length, is_broad) = (random.usize(1..=words.len().min(3)), random.bool());
        if is_broad {
            random.shuffle(&mut words);
        }
        let keyword = words[random.usize(..=words.len() - length)..][..length].join(" ");
        (keyword, if is_broad { "broad" } else { "phrase" })
    });
}

/// Every query is the one keyword.
pub fn of_a_crowd(workload: &Workload) {
    write(workload, (10_000, 1), &["shoes".into()], |_| ("shoes".into(), "exact"));
}

/// 2,000 sellers with 50 products each, of which a third have caps and a third targeting. No request
/// repeats.
pub fn of_listings(workload: &Workload) {
    const PRODUCTS: usize = 100_000;
    let mut random = Rng::with_seed(1);
    let mut file = String::from(
        "bidder,ad,match,bid,click_rate,daily_budget,billing,max_slots,frequency_cap,targeting\n",
    );
    for product in 0..PRODUCTS {
        let (seller, cents, rate) = (product / 50, random.u8(10..100), random.u8(1..8));
        let limits = ["3/24h,", ",country:0 country:1 country:2 -device:0", ","][seller % 3];
        let slots = 1 + seller % 2;
        writeln!(
            file,
            "{seller},product-{product},candidate,0.{cents},{rate}%,30,click,{slots},{limits}"
        )
        .expect("a String grows");
    }
    let mut log = String::from("candidates,candidates_only,labels,user_id\n");
    for _ in 0..QUERIES / 5 {
        let candidates: Vec<_> =
            (0..50).map(|_| format!("product-{}", random.usize(..PRODUCTS))).collect();
        let (country, device, user) = (random.u8(..5), random.u8(..3), random.u32(..100_000));
        writeln!(log, "{},yes,country:{country} device:{device},user-{user}", candidates.join(" "))
            .expect("a String grows");
    }
    std::fs::write(&workload.bidders, file).expect("the bidders are written");
    std::fs::write(&workload.queries, log).expect("the queries are written");
}
