//! A bidder's bids with their click rates, each with a form for its amount.

use allot_api::v1::{Bid, GetBidderResponse};
use allot_text::{count, match_name, plain_money};
use maud::{Markup, html};

use super::Asked;
use crate::changes::encoded_keyword;
use crate::parts::{Paging, empty, link, name, rate, table};

const PAGE_ROWS: usize = 25;

/// `fields` are those that every form of the page has.
pub fn section(found: &GetBidderResponse, asked: &Asked, fields: &Markup) -> Markup {
    if found.bids.is_empty() {
        return empty("It has no bids. Add some with `allot bid set` or `allot import`.");
    }
    let wanted = asked.find.trim().to_lowercase();
    let is_found = |(_, it): &(usize, &Bid)| {
        wanted.is_empty()
            || [&it.keyword, &it.ad_id].iter().any(|it| it.to_lowercase().contains(&wanted))
    };
    let bids: Vec<_> = found.bids.iter().enumerate().filter(is_found).collect();
    let paging = Paging::new(&asked.page, bids.len(), PAGE_ROWS);
    let rows = html! {
        @for (at, bid) in paging.of(&bids) {
            tr {
                td { (name(&bid.keyword)) }
                td { (match_name(bid)) }
                td { (name(&bid.ad_id)) }
                td.number { (rate(bid.click_rate_ppm)) }
                td.number { (rate(found.learned_click_rates_ppm.get(*at).copied().unwrap_or(0))) }
                td { @if !bid.negative { (form(bid, fields)) } }
            }
        }
    };
    html! {
        @if found.bids.len() > PAGE_ROWS || !wanted.is_empty() {
            form.inline action="/bidder#bids" role="search" {
                input type="hidden" name="id" value=(asked.id);
                label { "Keyword or ad" input type="search" name="find" value=(asked.find); }
                button { "Search" }
            }
            p.quiet { "Bids shown: " (count(bids.len() as u64)) " of " (count(found.bids.len() as u64)) }
        }
        @if bids.is_empty() { (empty("No bid's keyword or ad has that text.")) }
        @else { (table("Bids", &["Keyword", "Match", "Ad", ">Given click rate", ">Learned", "Bid"], rows)) }
        (paging.links(|page| link("/bidder", &[("id", &asked.id), ("find", &asked.find), ("page", page)]) + "#bids"))
    }
}

fn form(bid: &Bid, fields: &Markup) -> Markup {
    let which = format!("{} {} {}", match_name(bid), bid.keyword, bid.ad_id);
    html! {
        form.inline method="post" action="/bidder/bid" {
            (fields)
            input type="hidden" name="keyword" value=(encoded_keyword(&bid.keyword));
            input type="hidden" name="match_type" value=(bid.match_type);
            input type="hidden" name="ad" value=(bid.ad_id);
            input.amount name="amount" inputmode="decimal" required value=(plain_money(bid.bid_micros)) aria-label={ "Bid on " (which) };
            button aria-label={ "Change the bid on " (which) } { "Change" }
        }
    }
}
