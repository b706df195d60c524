//! One request's auction, explained. It charges nothing.

use allot_api::v1::{
    Candidate, ExplainRequest, ExplainResponse, Explanation, GetSettingsRequest, Policy, Pricing,
    Settings,
};
use allot_protocol::{limits, name_of};
use allot_text::{count, exclusion, money};
use axum::extract::Query;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;
use tonic::Status;

use crate::Shared;
use crate::cluster::promptly;
use crate::frame::Page;
use crate::parts::{bar, bidder_link, empty, failure, name, rate, table};

/// Of those that take part, and again of those that are out.
const MOST_ROWS: usize = 50;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Asked {
    query: String,
    slots: String,
    labels: String,
    candidates: String,
    only: String,
    user: String,
}

impl Asked {
    /// `None` if the form is empty.
    fn request(&self) -> Option<Result<ExplainRequest, Status>> {
        let lines = |text: &str| {
            Vec::from_iter(
                text.lines().map(str::trim).filter(|it| !it.is_empty()).map(String::from),
            )
        };
        let (labels, ads) = (lines(&self.labels), lines(&self.candidates));
        if self.query.trim().is_empty() && labels.is_empty() && ads.is_empty() {
            return None;
        }
        let slots = if self.slots.is_empty() { Ok(1) } else { self.slots.parse() };
        let slots = slots.map_err(|_| Status::invalid_argument("The slots are not a whole number"));
        Some(slots.map(|slots| ExplainRequest {
            query: self.query.clone(),
            slots,
            labels,
            candidates:
                ads.into_iter().map(|ad_id| Candidate { ad_id, ..Default::default() }).collect(),
            candidates_only: !self.only.is_empty(),
            user_id: self.user.clone(),
            ..Default::default()
        }))
    }
}

pub async fn show(console: Shared, Query(asked): Query<Asked>) -> Response {
    let cluster = &console.cluster;
    let explaining = async {
        let request = asked.request()?;
        Some(promptly(async { cluster.allocation().explain(request?).await }).await)
    };
    let settings = promptly(async { cluster.admin().get_settings(GetSettingsRequest {}).await });
    let (status, explained, settings) = tokio::join!(cluster.status(), explaining, settings);
    Page::new("An auction explained", "/auction", &status).with(html! {
        (form(&asked))
        @match explained {
            None => (empty("Type a query, or name labels or candidates, to see how it would be decided now. Nothing is charged.")),
            Some(Err(cause)) => (failure(&cause)),
            Some(Ok(found)) => (result(found.get_ref(), settings.ok().and_then(|it| it.into_inner().settings))),
        }
    })
}

fn form(asked: &Asked) -> Markup {
    html! {
        form.fields action="/auction" {
            label.wide { "Query" input name="query" value=(asked.query); }
            label { "Slots" input type="number" name="slots" min="1" max=(limits::SLOTS) placeholder="1" value=(asked.slots); }
            label { "User id, for caps" input name="user" value=(asked.user); }
            label.wide { "Labels, one to a line" textarea name="labels" rows="2" placeholder="country:de" { (asked.labels) } }
            label.wide { "Candidates' ads, one to a line" textarea name="candidates" rows="2" { (asked.candidates) } }
            div.actions {
                button { "Explain" }
                label.check { input type="checkbox" name="only" checked[!asked.only.is_empty()]; "Only the candidates may win" }
            }
        }
    }
}

fn result(found: &ExplainResponse, settings: Option<Settings>) -> Markup {
    let (ranked, out): (Vec<_>, Vec<_>) =
        found.bidders.iter().partition(|it| exclusion(it.exclusion()).is_none());
    let hidden = ranked.len().saturating_sub(MOST_ROWS)
        + out.len().saturating_sub(MOST_ROWS)
        + found.omitted as usize;
    let most =
        |figure: fn(&Explanation) -> f64| found.bidders.iter().map(figure).fold(0.0, f64::max);
    let (top_bid, top_score) = (most(|it| it.bid_micros as f64), most(|it| it.score));
    let top_rate = most(|it| it.click_rate_ppm.into());
    let last_winner = ranked.iter().rfind(|it| it.slot > 0).map_or(0.0, |it| it.score);
    let rows = html! {
        @for it in ranked.iter().take(MOST_ROWS).chain(out.iter().take(MOST_ROWS)) {
            @let class = if it.slot > 0 { "" } else { "quiet" };
            tr.winner[it.slot > 0] {
                td { (bidder_link(&it.bidder_id)) small { (name(&it.keyword)) @if !it.ad_id.is_empty() { " · " (name(&it.ad_id)) } } }
                td { (outcome(it, last_winner)) }
                td.number { (money(it.bid_micros)) (bar(it.bid_micros as f64 / top_bid, class)) }
                td.number {
                    @if it.click_rate_ppm == 0 { span.quiet { "not per click" } }
                    @else { (rate(it.click_rate_ppm)) (bar(f64::from(it.click_rate_ppm) / top_rate, class)) }
                }
                td.number { (format!("{:.3}", it.psi)) (bar(it.psi, class)) }
                td.number { (format!("{:.6}", it.score / 1e6)) (bar(it.score / top_score, class)) }
            }
        }
    };
    html! {
        @if found.partial { p.notice.warm { "A shard did not answer, so its bidders are missing here, as they would be from the auction." } }
        @if found.bidders.is_empty() { (empty("No bid matches this request.")) }
        @else {
            div.auction { (table("The auction", &["Bidder", "Outcome", ">Bid", ">× click rate", ">× ψ", ">Score"], rows)) }
            p.quiet {
                "Bids and scores are in currency units. The bars of ψ run from 0 to 1, and the others to the highest in their column. "
                "ψ falls from 0.632 to 0 as a daily budget is spent. "
                @if let Some(it) = settings.filter(|it| it.policy() != Policy::Msvv || matches!(it.pricing(), Pricing::NextBid | Pricing::NextAliveBid)) {
                    "Under the policy " (name_of(it.policy())) " and the pricing " (name_of(it.pricing())) ", a score is not just this product. "
                }
                @if hidden > 0 { "Bidders that match and are not shown: " (count(hidden as u64)) "." }
            }
        }
    }
}

fn outcome(it: &Explanation, last_winner: f64) -> Markup {
    html! {
        @match exclusion(it.exclusion()) {
            Some(reason) => { "Out: " (reason) }
            None if it.slot > 0 => { b { "Wins slot " (it.slot) } " at " (money(it.price_micros)) }
            None if it.score < last_winner => { "Outbid: its score is " (format!("{:.0}%", (100.0 * it.score / last_winner).floor())) " of the last winner's" }
            None => { "Loses a tie" }
        }
        @for ad in &it.excluded_ads { small { "Ad " (name(&ad.ad_id)) " is out: " (exclusion(ad.exclusion()).unwrap_or("unknown")) } }
    }
}
