//! One bidder: its money, how it fares, and the forms that change it.

mod best;
mod bids;
mod pace;
mod why;

use allot_api::v1::{
    Bidder, Breakdown, DiagnoseBidderRequest, GetBidderRequest, GetProfileRequest,
    GetReportRequest, GetWalletRequest,
};
use allot_protocol::{BudgetDay, name_of};
use allot_text::{money, plain_money};
use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;
use tonic::{Code, Status};

use crate::cached::Reading;
use crate::cluster::promptly;
use crate::frame::Page;
use crate::parts::{failure, outage, percent, rounded, state, tile, used};
use crate::{Console, Shared};

/// The days of its best ads and keywords, today included.
const RECENT_DAYS: i32 = 7;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Asked {
    pub id: String,
    /// These two choose among its bids.
    pub find: String,
    pub page: String,
    /// The change that has just been made.
    pub done: String,
}

pub async fn show(console: Shared, Query(asked): Query<Asked>) -> Response {
    render(&console, &asked, None).await
}

/// `refusal` says why a change was not made.
pub async fn render(console: &Console, asked: &Asked, refusal: Option<&str>) -> Response {
    let (mut admin, id) = (console.cluster.admin(), &asked.id);
    let (status, found) = tokio::join!(
        console.cluster.status(),
        promptly(admin.get_bidder(GetBidderRequest { id: id.clone() }))
    );
    let done =
        if found.as_ref().is_err_and(|it| it.code() == Code::NotFound) { "" } else { &asked.done };
    let (page, notices) = (Page::new(id, "/bidders", &status), notices(done, refusal));
    let found = match found {
        Ok(found) => found.into_inner(),
        Err(cause) => {
            let code = match cause.code() {
                Code::NotFound | Code::InvalidArgument => StatusCode::NOT_FOUND,
                Code::PermissionDenied => StatusCode::FORBIDDEN,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            };
            let cause =
                outage(&status).filter(|_| cause.code() == Code::Unavailable).unwrap_or(cause);
            return Page { code, ..page }.with(html! { (notices) (failure(&cause)) });
        }
    };
    let bidder = found.bidder.clone().unwrap_or_default();
    let report = |by: Breakdown, days: i32| {
        let first_day = bidder
            .day
            .parse()
            .map(|it: BudgetDay| BudgetDay(it.0 + 1 - days).to_string())
            .unwrap_or_default();
        let request = GetReportRequest {
            bidder_id: id.clone(),
            first_day,
            by: by.into(),
            ..Default::default()
        };
        promptly(allot_net::pages::report(admin.clone(), request))
    };
    let wallet = async {
        let id = Some(bidder.wallet.clone()).filter(|it| !it.is_empty())?;
        promptly(admin.clone().get_wallet(GetWalletRequest { id })).await.ok()?.into_inner().wallet
    };
    let (hours, ads, keywords, diagnosis, profile, wallet) = tokio::join!(
        report(Breakdown::Hour, 1),
        report(Breakdown::Ad, RECENT_DAYS),
        report(Breakdown::Keyword, RECENT_DAYS),
        promptly(async {
            admin.clone().diagnose_bidder(DiagnoseBidderRequest { id: id.clone() }).await
        }),
        promptly(async { admin.clone().get_profile(GetProfileRequest {}).await }),
        wallet,
    );
    let week = profile.map(|it| it.into_inner().week).unwrap_or_default();
    let now = if let Reading::Ready(status) = &status {
        status.shards.iter().map(|it| it.time).max()
    } else {
        None
    };
    let fields = html! {
        input type="hidden" name="token" value=(console.token.as_str());
        input type="hidden" name="id" value=(id);
        input type="hidden" name="revision" value=(bidder.revision);
        input type="hidden" name="find" value=(asked.find);
        input type="hidden" name="page" value=(asked.page);
    };
    page.with(html! {
        (notices)
        p { (state(&bidder)) " " span.quiet { (terms(&bidder)) } }
        dl.tiles {
            (tile("Spent today", &rounded(bidder.spent_today_micros), &format!("and {} held", rounded(bidder.held_micros))))
            (tile("Daily budget", &money(bidder.daily_budget_micros), &format!("{} used", percent(used(&bidder)))))
            (tile("Spent in all", &rounded(bidder.spent_total_micros), &bidder.lifetime_budget_micros.map(|it| format!("of {}", money(it))).unwrap_or_default()))
            @if let Some(it) = wallet {
                (tile(if it.low { "Wallet, nearly empty" } else { "Wallet" }, &rounded(it.balance_micros), &it.id))
            }
        }
        (forms(&bidder, &fields))
        div.columns {
            section { h2 { "Spend against its pace" } (or_failure(hours, |it| pace::chart_of(&bidder, &it, &week, now))) }
            section { h2 { "Why it wins or does not" } (or_failure(diagnosis, |it| why::section(it.get_ref()))) }
            section { h2 { "Best ads, last " (RECENT_DAYS) " days" } (or_failure(ads, |it| best::table_of("Ad", &it, |row| &row.ad_id))) }
            section { h2 { "Best keywords, last " (RECENT_DAYS) " days" } (or_failure(keywords, |it| best::table_of("Keyword", &it, |row| &row.keyword))) }
        }
        section #bids { h2 { "Bids" } (bids::section(&found, asked, &fields)) }
    })
}

fn or_failure<T>(read: Result<T, Status>, show: impl FnOnce(T) -> Markup) -> Markup {
    read.map_or_else(|cause| failure(&cause), show)
}

fn notices(done: &str, refusal: Option<&str>) -> Markup {
    let done = match done {
        "paused" => Some("The bidder is paused."),
        "resumed" => Some("The bidder is resumed."),
        "budget" => Some("The new daily budget is in force."),
        "bid" => Some("The new bid is in force."),
        _ => None,
    };
    html! {
        @if let Some(text) = done { p.notice.good role="status" { (text) } }
        @if let Some(text) = refusal { p.notice.bad role="alert" { (text) } }
    }
}

fn terms(bidder: &Bidder) -> String {
    let limits = [
        ("targeting", &bidder.targeting),
        ("schedule", &bidder.schedule),
        ("frequency cap", &bidder.frequency_cap),
    ];
    let limits = limits
        .into_iter()
        .filter(|it| !it.1.is_empty())
        .map(|(name, it)| format!(" · {name} {it:.200}"));
    format!(
        "billed on {} · {} pacing{}",
        name_of(bidder.billing()),
        name_of(bidder.pacing()),
        limits.collect::<String>()
    )
}

fn forms(bidder: &Bidder, fields: &Markup) -> Markup {
    html! {
        div.actions {
            form.inline method="post" action="/bidder/state" {
                (fields)
                button name="paused" value=(!bidder.paused) { @if bidder.paused { "Resume" } @else { "Pause" } }
            }
            form.inline method="post" action="/bidder/budget" {
                (fields)
                label { "Daily budget" input.amount name="amount" inputmode="decimal" required value=(plain_money(bidder.daily_budget_micros)); }
                button { "Change budget" }
            }
        }
    }
}
