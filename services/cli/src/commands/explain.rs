use allot_api::v1::{ExcludedAd, Explanation};
use anyhow::Result;
use serde_json::{Value, json};

use crate::connect::Global;
use crate::output::{self, money};
use crate::request_flags::RequestFlags;

/// Show how a query would be decided now, and why; nothing is charged
#[derive(clap::Args)]
#[command(after_help = "Example:\n  allot explain 'trail shoes' --slots 2 --reserve 0.30")]
pub struct Args {
    #[arg(required_unless_present_any = ["candidates", "labels"])]
    query: Option<String>,
    #[command(flatten)]
    request_flags: RequestFlags,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let mut client = global.connect().await?.allocation();
        let request = self.request_flags.explanation(self.query.unwrap_or_default());
        let mut lacking: Vec<_> = request.candidates.iter().map(|it| it.ad_id.clone()).collect();
        let answer = client.explain(request).await?.into_inner();
        lacking.retain(|ad| answer.bidders.iter().all(|it| it.ad_id != *ad));
        if !lacking.is_empty() && answer.omitted == 0 && !answer.partial {
            output::warn(format!("no bid on these candidates matches: {lacking:?}"));
        }
        if global.json {
            return output::json(json!({
                "query": answer.normalized_query,
                "reserve_micros": answer.reserve_micros,
                "partial": answer.partial,
                "omitted": answer.omitted,
                "bidders": Value::from_iter(answer.bidders.iter().map(to_json)),
            }));
        }
        if answer.partial {
            output::warn("a shard did not answer, so its bidders are missing");
        }
        if answer.bidders.is_empty() && answer.normalized_query.is_empty() {
            return output::line("No bid is on these candidates or labels.");
        } else if answer.bidders.is_empty() {
            return output::line(format!("No keyword matches {:?}.", answer.normalized_query));
        }
        let headings = [
            "bidder",
            "keyword",
            "ad",
            ">bid",
            ">per placement",
            ">ψ",
            ">score",
            ">price",
            "result",
        ];
        let winners = answer.bidders.iter().filter(|it| it.slot > 0);
        let last_winner = winners.map(|it| it.score).fold(f64::INFINITY, f64::min);
        let rows = answer.bidders.iter().flat_map(|bidder| {
            [row(bidder, last_winner)]
                .into_iter()
                .chain(bidder.excluded_ads.iter().map(|ad| ad_row(bidder, ad)))
        });
        output::line(output::table(headings, rows))?;
        if answer.omitted > 0 {
            output::line(format!("Bidders that match and are not shown: {}.", answer.omitted))?;
        }
        Ok(())
    }
}

fn row(bidder: &Explanation, last_winner: f64) -> [String; 9] {
    let (score, price) = (format!("{:.4}", bidder.score / 1e6), money(bidder.price_micros));
    let (score, price, result) = match (output::exclusion(bidder.exclusion()), bidder.slot) {
        (Some(why), _) => (String::new(), String::new(), format!("out: {why}")),
        (None, 0) if bidder.score == last_winner => (score, price, "loses a tie".into()),
        (None, 0) => (score, price, "outscored".into()),
        (None, slot) => (score, price, format!("wins slot {slot}")),
    };
    let result = match bidder.weight {
        _ if bidder.planned => format!("{result} (planned)"),
        1.0 => result,
        weight => format!("{result} (weight {weight:.3})"),
    };
    let notes = [
        (bidder.click_rate_ppm > 0)
            .then(|| format!("click rate {}", percent(bidder.click_rate_ppm))),
        (bidder.given_click_rate_ppm > 0 && bidder.given_click_rate_ppm != bidder.click_rate_ppm)
            .then(|| format!("given {}", percent(bidder.given_click_rate_ppm))),
        (bidder.learned_click_rate_ppm > 0)
            .then(|| format!("learned {}", percent(bidder.learned_click_rate_ppm))),
        (bidder.quality_ppm > 0).then(|| format!("quality {}", percent(bidder.quality_ppm))),
    ];
    let result =
        [result].into_iter().chain(notes.into_iter().flatten()).collect::<Vec<_>>().join("; ");
    let [id, keyword, ad] = [&bidder.bidder_id, &bidder.keyword, &bidder.ad_id].map(String::clone);
    let [bid, expected] = [bidder.bid_micros, bidder.expected_bid_micros].map(money);
    [id, keyword, ad, bid, expected, format!("{:.4}", bidder.psi), score, price, result]
}

fn percent(ppm: u32) -> String {
    format!("{}%", f64::from(ppm) / 1e4)
}

fn ad_row(bidder: &Explanation, ad: &ExcludedAd) -> [String; 9] {
    let result = format!("ad out: {}", output::exclusion(ad.exclusion()).unwrap_or_default());
    let [id, keyword, ad_id] = [&bidder.bidder_id, &ad.keyword, &ad.ad_id].map(String::clone);
    let [bid, expected] = [ad.bid_micros, ad.expected_bid_micros].map(money);
    [id, keyword, ad_id, bid, expected, String::new(), String::new(), String::new(), result]
}

fn to_json(bidder: &Explanation) -> Value {
    let out = output::exclusion_name(bidder.exclusion());
    let ads = bidder.excluded_ads.iter().map(|ad| {
        json!({
            "ad_id": ad.ad_id,
            "keyword": ad.keyword,
            "bid_micros": ad.bid_micros,
            "expected_bid_micros": ad.expected_bid_micros,
            "out": output::exclusion_name(ad.exclusion()),
        })
    });
    json!({
        "bidder_id": bidder.bidder_id,
        "keyword": bidder.keyword,
        "ad_id": bidder.ad_id,
        "bid_micros": bidder.bid_micros,
        "expected_bid_micros": bidder.expected_bid_micros,
        "click_rate": output::rate(bidder.click_rate_ppm),
        "given_click_rate": output::rate(bidder.given_click_rate_ppm),
        "learned_click_rate": output::rate(bidder.learned_click_rate_ppm),
        "quality": output::rate(bidder.quality_ppm).unwrap_or(1.0),
        "psi": bidder.psi,
        "weight": bidder.weight,
        "planned": bidder.planned,
        "score": out.is_none().then_some(bidder.score),
        "price_micros": out.is_none().then_some(bidder.price_micros),
        "slot": (bidder.slot > 0).then_some(bidder.slot),
        "out": out,
        "excluded_ads": Value::from_iter(ads),
    })
}
