//! Today against yesterday, and what needs attention.

use allot_api::v1::{
    Bidder, Exclusion, GetHistoryResponse, GetStatusResponse, QuarterHour, Wallet,
};
use allot_protocol::QUARTER_SECONDS;
use allot_text::{count, warnings};
use axum::http::Uri;
use axum::response::Response;
use jiff::tz::TimeZone;
use maud::{Markup, html};

use crate::Shared;
use crate::cached::Reading;
use crate::chart::{Day, Line, Unit, chart};
use crate::frame::Page;
use crate::parts::{
    bar, bidder_link, empty, failure, link, name, percent, rounded, table, tile, used,
};

/// A budget is about to run out from this share on.
const NEARLY_SPENT: f64 = 0.8;
const MOST_ROWS: usize = 8;

pub async fn show(console: Shared, uri: Uri) -> Response {
    let cluster = &console.cluster;
    let (status, history, bidders, wallets) =
        tokio::join!(cluster.status(), cluster.history(), cluster.bidders(), cluster.wallets());
    let page = Page { follows: Some(&uri), ..Page::new("Overview", "/", &status) };
    if let Reading::Failed(cause) = &status {
        return page.with(failure(cause));
    }
    let (history, bidders, wallets) =
        (history.given(&status), bidders.given(&status), wallets.given(&status));
    let is_loading =
        status.is_loading() || history.is_loading() || bidders.is_loading() || wallets.is_loading();
    Page { is_loading, ..page }.with(html! {
        (history.show("figures", |it| today(it, &console.zone)))
        div.columns {
            section { h2 { "Budgets about to run out" } (bidders.show("bidders", |it| budgets(it))) }
            section { h2 { "Wallets about to run out" } (wallets.show("wallets", |it| low_wallets(it))) }
        }
        section { h2 { "Warnings" } (status.show("warnings", warning_list)) }
    })
}

fn today(history: &GetHistoryResponse, zone: &TimeZone) -> Markup {
    let (now, today) = (history.time, Day::of(history.time, zone));
    let yesterday = Day::of(today.times.start - 1, zone);
    let (so_far, by_then) =
        (sum(history, &today, now), sum(history, &yesterday, yesterday.at_clock_of(now)));
    if history.quarters.is_empty() {
        return empty(
            "No query has been served yet. Revenue and fill appear here once an ad server calls, or after `allot replay`.",
        );
    }
    let fill = |it: &QuarterHour| {
        if it.queries == 0 { "–".into() } else { percent(it.filled as f64 / it.queries as f64) }
    };
    let note = |figure: String| format!("about {figure} by this time yesterday");
    let lines = |points: fn(&GetHistoryResponse, &Day) -> Vec<_>| {
        [("Yesterday", &yesterday, true), ("Today", &today, false)].map(
            |(name, day, is_reference)| Line { name, is_reference, points: points(history, day) },
        )
    };
    let summary = |what: &str, ours: String, theirs: String| {
        format!("{what} is {ours} so far today, and was {}", note(theirs))
    };
    let [revenue, revenue_then] = [so_far, by_then].map(|it| rounded(it.billed_micros));
    html! {
        dl.tiles {
            (tile(&format!("Revenue until {}", today.clock(now)), &revenue, &note(revenue_then.clone())))
            (tile("Queries", &count(so_far.queries), &note(count(by_then.queries))))
            (tile("Filled with an ad", &fill(&so_far), &if by_then.queries == 0 { "no queries by this time yesterday".into() } else { note(fill(&by_then)) }))
        }
        div.columns {
            section { h2 { "Revenue through the day" } (chart(&summary("Revenue", revenue, revenue_then), Unit::Money, &today, &lines(revenue_points))) }
            section { h2 { "Fill through the day" } (chart(&summary("Fill", fill(&so_far), fill(&by_then)), Unit::Percent, &today, &lines(fill_points))) }
        }
    }
}

/// Each quarter of a day that has begun: when it ends or now, and its figures.
fn quarters<'a>(
    history: &'a GetHistoryResponse,
    day: &Day,
) -> impl Iterator<Item = (i64, QuarterHour)> + use<'a> {
    let starts = day
        .times
        .clone()
        .step_by(QUARTER_SECONDS as usize)
        .take_while(|start| *start <= history.time);
    starts.map(|start_time| {
        let found = history.quarters.iter().find(|it| it.start_time == start_time).copied();
        (
            history.time.min(start_time + QUARTER_SECONDS),
            found.unwrap_or(QuarterHour { start_time, ..Default::default() }),
        )
    })
}

/// A quarter that `until` falls in counts in proportion, unless that is all there is of it.
fn sum(history: &GetHistoryResponse, day: &Day, until: i64) -> QuarterHour {
    quarters(history, day).fold(QuarterHour::default(), |sum, (end, it)| {
        let part = |whole: u64| match until >= end {
            true => whole,
            false => {
                (whole as f64 * (until - it.start_time).max(0) as f64 / QUARTER_SECONDS as f64)
                    as u64
            }
        };
        let billed_micros = sum.billed_micros.saturating_add(part(it.billed_micros as u64) as i64);
        QuarterHour {
            queries: sum.queries + part(it.queries),
            filled: sum.filled + part(it.filled),
            billed_micros,
            ..sum
        }
    })
}

fn revenue_points(history: &GetHistoryResponse, day: &Day) -> Vec<Option<(f64, f64)>> {
    let sums = quarters(history, day).scan(0.0, |sum, (end, it)| {
        *sum += it.billed_micros as f64 / 1e6;
        Some(Some((day.share(end), *sum)))
    });
    [Some((0.0, 0.0))].into_iter().chain(sums).collect()
}

fn fill_points(history: &GetHistoryResponse, day: &Day) -> Vec<Option<(f64, f64)>> {
    let point = |(end, it): (i64, QuarterHour)| {
        (it.queries > 0).then(|| {
            (day.share((it.start_time + end) / 2), 100.0 * it.filled as f64 / it.queries as f64)
        })
    };
    quarters(history, day).map(point).collect()
}

/// Of the budget that has less left: the share that is billed or held, what is left, and its name.
fn tighter_budget(it: &Bidder) -> (f64, i64, &'static str) {
    let daily = it.daily_budget_micros - it.spent_today_micros - it.held_micros;
    let lifetime =
        it.lifetime_budget_micros.map(|all| (all, all - it.spent_total_micros - it.held_micros));
    match lifetime.filter(|(_, left)| *left < daily) {
        Some((all, left)) => (1.0 - left as f64 / all.max(1) as f64, left, "lifetime"),
        None => (used(it), daily, "daily"),
    }
}

fn budgets(bidders: &[Bidder]) -> Markup {
    let is_spent = |it: &&Bidder| {
        matches!(
            it.exclusion(),
            Exclusion::DailyBudgetSpent | Exclusion::BudgetHeld | Exclusion::CannotCoverPrice
        )
    };
    let is_running =
        |it: &&Bidder| matches!(it.exclusion(), Exclusion::Unspecified | Exclusion::AheadOfPace);
    let running = bidders.iter().filter(is_running).map(|it| (it, tighter_budget(it)));
    let mut nearly: Vec<_> = running.filter(|(_, it)| it.0 >= NEARLY_SPENT).collect();
    nearly.sort_by(|(_, a), (_, b)| b.0.total_cmp(&a.0));
    let (waiting, spent) = (nearly.len(), bidders.iter().filter(is_spent).count());
    let rows = html! {
        @for (it, (share, left, budget)) in nearly.into_iter().take(MOST_ROWS) {
            tr {
                td { (bidder_link(&it.id)) small { (budget) " budget" } }
                td.number { (percent(share)) (bar(share, "warm")) }
                td.number { (rounded(left)) }
            }
        }
    };
    html! {
        @if bidders.is_empty() { (empty("There are no bidders yet. Load some with `allot import`.")) }
        @else if waiting == 0 { (empty("No bidder that is serving has used 80% of a budget.")) }
        @else { (table("Budgets about to run out", &["Bidder", ">Used", ">Left"], rows)) }
        @if spent > 0 || waiting > MOST_ROWS {
            p { a href=(link("/bidders", &[("sort", "used"), ("order", "down")])) {
                "Nearly spent: " (count(waiting as u64)) ". Out of money: " (count(spent as u64)) "."
            } }
        }
    }
}

fn low_wallets(wallets: &[Wallet]) -> Markup {
    let mut low: Vec<_> = wallets.iter().filter(|it| it.low).collect();
    low.sort_by_key(|it| std::cmp::Reverse(it.billed_today_micros));
    let rows = html! {
        @for it in low.iter().take(MOST_ROWS) {
            tr {
                td { a href=(link("/bidders", &[("find", &it.id)])) { (name(&it.id)) } }
                td.number { (rounded(it.balance_micros - it.held_micros)) }
                td.number { (rounded(it.billed_today_micros)) }
            }
        }
    };
    html! {
        @if wallets.is_empty() { (empty("There are no wallets.")) }
        @else if low.is_empty() { (empty("No wallet of an active bidder is nearly empty.")) }
        @else { (table("Wallets about to run out", &["Wallet", ">Left", ">Billed today"], rows)) }
        @if low.len() > MOST_ROWS { p { "In all, " (count(low.len() as u64)) " are nearly empty. " code { "allot wallet list --low" } " has the rest." } }
    }
}

pub fn warning_list(status: &GetStatusResponse) -> Markup {
    let all = warnings(status);
    html! {
        @for warning in &all { p.notice.warm { (warning) } }
        @if all.is_empty() {
            (empty(if status.shards.iter().all(|it| it.serving) { "Every shard serves, and nothing is wrong." } else { "There is nothing besides the shards that are down." }))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_budget_runs_out_too() {
        let bidder = Bidder {
            daily_budget_micros: 100,
            lifetime_budget_micros: Some(10),
            spent_today_micros: 9,
            spent_total_micros: 9,
            ..Default::default()
        };
        let page = budgets(&[bidder]).into_string();
        assert!(page.contains("lifetime budget") && page.contains("90.0%"), "{page}");
    }

    #[test]
    fn today_is_held_against_yesterday_until_the_same_time_in_the_consoles_zone() {
        let at = |time: &str| time.parse::<jiff::Timestamp>().unwrap().as_second();
        let quarter = |time, units: i64| QuarterHour {
            start_time: at(time),
            queries: 10,
            filled: 5,
            billed_micros: units * 1_000_000,
        };
        let quarters = vec![
            quarter("2026-05-01T23:45+05:45", 1000),
            quarter("2026-05-02T00:00+05:45", 100),
            quarter("2026-05-02T09:00+05:45", 30),
            quarter("2026-05-02T09:15+05:45", 1000),
            quarter("2026-05-03T00:00+05:45", 7),
            quarter("2026-05-03T09:00+05:45", 2),
        ];
        let history = GetHistoryResponse { quarters, time: at("2026-05-03T09:05+05:45") };
        let page = today(&history, &TimeZone::get("Asia/Kathmandu").unwrap()).into_string();
        assert!(page.contains("Revenue is 9.00 so far today, and was about 110.00 by"), "{page}");
    }
}
