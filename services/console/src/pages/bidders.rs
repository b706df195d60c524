//! All bidders, searched, sorted and paged.

use std::cmp::Ordering;

use allot_api::v1::Bidder;
use allot_text::{count, money};
use axum::extract::Query;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;

use crate::Shared;
use crate::frame::Page;
use crate::parts::{
    Paging, bar, bidder_link, empty, link, name, percent, rounded, state, table_with, used,
};

const PAGE_ROWS: usize = 50;

/// Its name in an address, its heading, whether it is of numbers, and its rising order.
type Column = (&'static str, &'static str, bool, fn(&Bidder, &Bidder) -> Ordering);

const COLUMNS: [Column; 7] = [
    ("id", "Bidder", false, |a, b| folded(&a.id).cmp(folded(&b.id))),
    ("state", "State", false, |a, b| a.exclusion.cmp(&b.exclusion)),
    ("spent", "Spent today", true, |a, b| a.spent_today_micros.cmp(&b.spent_today_micros)),
    ("budget", "Daily budget", true, |a, b| a.daily_budget_micros.cmp(&b.daily_budget_micros)),
    ("used", "Used", true, |a, b| used(a).total_cmp(&used(b))),
    ("bids", "Bids", true, |a, b| a.bid_count.cmp(&b.bid_count)),
    ("wallet", "Wallet", false, |a, b| folded(&a.wallet).cmp(folded(&b.wallet))),
];

fn folded(text: &str) -> impl Iterator<Item = u8> {
    text.bytes().map(|it| it.to_ascii_lowercase())
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Asked {
    find: String,
    sort: String,
    order: String,
    page: String,
}

pub async fn show(console: Shared, Query(asked): Query<Asked>) -> Response {
    let (status, bidders) = tokio::join!(console.cluster.status(), console.cluster.bidders());
    let bidders = bidders.given(&status);
    Page { is_loading: bidders.is_loading(), ..Page::new("Bidders", "/bidders", &status) }.with(
        html! {
            form.inline action="/bidders" role="search" {
                label { "Name or wallet" input type="search" name="find" value=(asked.find); }
                input type="hidden" name="sort" value=(asked.sort);
                input type="hidden" name="order" value=(asked.order);
                button { "Search" }
            }
            (bidders.show("bidders", |it| list(it, &asked)))
        },
    )
}

fn list(all: &[Bidder], asked: &Asked) -> Markup {
    let wanted = asked.find.trim().to_lowercase();
    let is_found = |it: &&Bidder| {
        wanted.is_empty()
            || [&it.id, &it.wallet].iter().any(|it| it.to_lowercase().contains(&wanted))
    };
    let mut found: Vec<_> = all.iter().filter(is_found).collect();
    if found.is_empty() {
        return empty(if all.is_empty() {
            "There are no bidders yet. Load some with `allot import`."
        } else {
            "No bidder's name or wallet has that text."
        });
    }
    let (sorted_by, .., order) =
        COLUMNS.into_iter().find(|it| it.0 == asked.sort).unwrap_or(COLUMNS[0]);
    let is_falling = asked.order == "down";
    found.sort_by(|a, b| if is_falling { order(b, a) } else { order(a, b) });

    let address = |sort: &str, falls: bool, page: &str| {
        link(
            "/bidders",
            &[
                ("find", &asked.find),
                ("sort", sort),
                ("order", if falls { "down" } else { "" }),
                ("page", page),
            ],
        )
    };
    let headings = html! {
        @for (key, heading, is_number, _) in COLUMNS {
            @let direction = (key == sorted_by).then_some(if is_falling { "descending" } else { "ascending" });
            th.number[is_number] scope="col" aria-sort=[direction] {
                a href=(address(key, if key == sorted_by { !is_falling } else { is_number }, "")) { (heading) }
            }
        }
    };
    let paging = Paging::new(&asked.page, found.len(), PAGE_ROWS);
    let rows = html! {
        @for it in paging.of(&found) {
            tr {
                td { (bidder_link(&it.id)) }
                td { (state(it)) }
                td.number { (rounded(it.spent_today_micros)) }
                td.number { (money(it.daily_budget_micros)) }
                td.number { (percent(used(it))) (bar(used(it), "")) }
                td.number { (count(it.bid_count.into())) }
                td { (name(&it.wallet)) }
            }
        }
    };
    html! {
        p.quiet role="status" { "Bidders shown: " (count(found.len() as u64)) " of " (count(all.len() as u64)) }
        (table_with("Bidders", headings, rows))
        (paging.links(|page| address(sorted_by, is_falling, page)))
    }
}
