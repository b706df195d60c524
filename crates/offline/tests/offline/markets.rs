//! Ordinary days, on which the plain rule leaves money.

use allot_api::v1::{BidderUpdate, Pacing, Policy};
use allot_offline::{Log, Scenario};
use fastrand::Rng;

use crate::{DAY, bidder, day, optimum, plan_from, revenue, settings, under};

const KEYWORDS: usize = 60;
const QUERIES: usize = 20_000;

/// A few large budgets with low bids, and many small ones with high bids.
fn bidders(random: &mut Rng) -> Vec<BidderUpdate> {
    let keywords: Vec<_> = (0..KEYWORDS).map(|it| it.to_string()).collect();
    let bidders = (0..30).map(|number| {
        let (budget, bids) =
            if number < 5 { (600_000, 20..60) } else { (random.i64(10_000..60_000), 30..130) };
        let wanted = random.choose_multiple(&keywords, 15).into_iter();
        let bids: Vec<_> = wanted.map(|it| (it.as_str(), random.i64(bids.clone()))).collect();
        bidder(&number.to_string(), budget, &bids)
    });
    bidders.collect()
}

fn queries(random: &mut Rng) -> Vec<String> {
    (0..QUERIES)
        .map(|_| random.usize(..KEYWORDS).min(random.usize(..KEYWORDS)).to_string())
        .collect()
}

#[test]
fn adaptive_and_forecast_close_most_of_the_gap() {
    for seed in 0..2 {
        let random = &mut Rng::with_seed(seed);
        let mut scenario = day(bidders(random), queries(random));
        plan_from(&mut scenario, queries(random));
        let best = optimum(&scenario);
        let [msvv, adaptive, forecast] = [Policy::Msvv, Policy::Adaptive, Policy::Forecast]
            .map(|policy| best - revenue(&scenario, under(policy)));
        assert!((0.0..msvv / 2.0).contains(&adaptive), "{adaptive} of {msvv}");
        assert!((0.0..msvv / 2.0).contains(&forecast), "{forecast} of {msvv}");
    }
}

/// Ten times as much traffic in the first half of the day as in the second.
fn falling(queries: Vec<String>, midnight: i64) -> impl Iterator<Item = (String, Option<i64>)> {
    (0..).zip(queries).map(move |(place, query)| {
        let elevenths = 11 * place * (DAY / 2) / QUERIES as i64;
        (query, Some(midnight + (elevenths / 10).max(elevenths - 9 * (DAY / 2))))
    })
}

#[test]
fn a_given_or_learned_profile_makes_falling_traffic_as_good_as_even() {
    let random = &mut Rng::with_seed(7);
    let (bidders, yesterday, today) = (bidders(random), queries(random), queries(random));
    let adaptive = |scenario: &Scenario| revenue(scenario, under(Policy::Adaptive));
    let timed = |log: Vec<_>| Scenario::new(bidders.clone(), Log::new(log, 0).unwrap());
    let even = adaptive(&day(bidders.clone(), today.clone()));
    let (yesterday, today) =
        (Vec::from_iter(falling(yesterday, DAY)), Vec::from_iter(falling(today, 2 * DAY)));

    let mut scenario = timed(today.clone());
    let blind = adaptive(&scenario);
    scenario.profile = vec![10, 1];
    let given = adaptive(&scenario);
    let learned =
        adaptive(&timed([yesterday.clone(), today].concat())) - adaptive(&timed(yesterday));
    assert!(blind < even * 0.98, "{blind} of {even}");
    assert!(given.min(learned) > even * 0.995, "{given} and {learned} of {even}");
}

/// Each hour's share of a week's traffic: made up, and a real marketplace's if that is at hand.
fn weeks() -> Vec<Vec<u64>> {
    let path = std::env::var("ALLOT_PUBLIC_DATA").map(|root| {
        std::path::Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../..")
            .join(root)
            .join("traffic/week.csv")
    });
    let real = path.ok().and_then(|path| std::fs::read_to_string(path).ok()).map(|file| {
        let share = |line: &str| line.rsplit(',').next().unwrap().parse::<f64>().unwrap();
        file.lines().skip(1).map(|line| (share(line) * 1e9) as u64).collect()
    });
    [(0..168).map(|hour| 1 + hour % 24 % (5 + hour / 24)).collect()]
        .into_iter()
        .chain(real)
        .collect()
}

#[test]
fn smooth_budgets_last_into_the_last_tenth_of_each_days_traffic() {
    const MONDAY: i64 = 4 * DAY;
    for week in weeks() {
        let (random, total) = (&mut Rng::with_seed(1), week.iter().sum::<u64>());
        let times = (0..).zip(&week).flat_map(|(hour, share)| {
            let count = (7 * QUERIES as u64 * share / total) as i64;
            (0..count).map(move |at| MONDAY + hour * 3600 + at * 3600 / count)
        });
        let times: Vec<_> = times.collect();
        let days = times.chunk_by(|a, b| a / DAY == b / DAY);
        let marks: Vec<_> = days.map(|day| day[day.len() * 9 / 10]).collect();
        let lines = queries(random).into_iter().cycle().zip(times.iter().copied().map(Some));
        let (log, bidders) = (Log::new(lines, 0).unwrap(), bidders(random));
        // Small enough that each could be spent well before evening.
        let spent_early = |pacing: Pacing| {
            let paced = bidders.iter().map(|it| BidderUpdate {
                pacing: pacing.into(),
                daily_budget_micros: Some(it.daily_budget_micros() / 4),
                ..it.clone()
            });
            let mut scenario = Scenario::new(paced.collect(), log.clone());
            scenario.profile.clone_from(&week);
            let run = scenario.run(settings(under(Policy::Adaptive)), &marks).unwrap();
            run.samples.iter().flat_map(|it| &it.used).filter(|used| **used > 0.97).count()
        };
        assert_eq!(spent_early(Pacing::Smooth), 0);
        assert!(spent_early(Pacing::Asap) > 0);
    }
}
