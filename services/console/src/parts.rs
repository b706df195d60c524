//! The small pieces that several pages have.

use std::error::Error;

use allot_api::v1::{Bidder, GetStatusResponse};
use allot_text::money;
use maud::{Markup, html};
use tonic::{Code, Status};

use crate::cached::Reading;

/// An address with these parameters, less the empty ones.
pub fn link(path: &str, parameters: &[(&str, &str)]) -> String {
    let given: Vec<_> = parameters.iter().filter(|it| !it.1.is_empty()).collect();
    let query = serde_urlencoded::to_string(given).unwrap_or_default();
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}

/// A user's text, which must not turn the direction of what is around it.
pub fn name(text: &str) -> Markup {
    html! { @if text.is_empty() { span.quiet { "none" } } @else { bdi { (text) } } }
}

pub fn bidder_link(id: &str) -> Markup {
    html! { a href=(link("/bidder", &[("id", id)])) { bdi { (id) } } }
}

pub fn empty(text: &str) -> Markup {
    html! { p.empty { (text) } }
}

pub fn failure(status: &Status) -> Markup {
    html! {
        p.notice.bad {
            @match status.code() {
                Code::PermissionDenied => { "These credentials do not allow this. Start the console with an admin's: " }
                // Only the console's own connection gives a status a source.
                _ if status.source().is_some() => { "The router that " code { "--endpoint" } " names does not answer. Check that it is running: " }
                Code::Unavailable | Code::Unknown => { "The cluster cannot be read just now: " }
                _ => {}
            }
            bdi { (status.message()) } "."
        }
    }
}

/// What to say of a read that has no answer, if a shard is down.
pub fn outage(status: &Reading<GetStatusResponse>) -> Option<Status> {
    let Reading::Ready(status) = status else { return None };
    let down = status.shards.iter().find(|it| !it.serving)?;
    Some(Status::unavailable(format!("this needs shard {}, which is down", down.shard)))
}

impl<T> Reading<T> {
    /// A read of all shards does not end while one is down, so it is not shown as loading then.
    #[must_use]
    pub fn given(self, status: &Reading<GetStatusResponse>) -> Self {
        match (self, outage(status)) {
            (Self::Loading | Self::Failed(_), Some(cause)) => Self::Failed(cause),
            (reading, _) => reading,
        }
    }

    pub fn is_loading(&self) -> bool {
        matches!(self, Self::Loading)
    }

    /// `what` is a plural, such as "bidders".
    pub fn show(&self, what: &str, ready: impl FnOnce(&T) -> Markup) -> Markup {
        match self {
            Self::Loading => {
                html! { p.empty role="status" { "Loading the " (what) "… This page loads again by itself." } }
            }
            Self::Ready(value) => ready(value),
            Self::Failed(status) => failure(status),
        }
    }
}

/// A table that scrolls by itself on a narrow screen. A heading that starts with `>` is of numbers.
pub fn table(label: &str, headings: &[&str], rows: Markup) -> Markup {
    let cells = html! { @for it in headings { th.number[it.starts_with('>')] scope="col" { (it.trim_start_matches('>')) } } };
    table_with(label, cells, rows)
}

pub fn table_with(label: &str, headings: Markup, rows: Markup) -> Markup {
    html! { div.scroll role="region" aria-label=(label) tabindex="0" { table { thead { tr { (headings) } } tbody { (rows) } } } }
}

/// A share of the cell's width.
pub fn bar(share: f64, class: &str) -> Markup {
    let width =
        format!("{:.2}%", 100.0 * if share.is_finite() { share.clamp(0.0, 1.0) } else { 0.0 });
    html! { svg class={ "bar " (class) } aria-hidden="true" { rect width=(width) height="100%" {} } }
}

pub fn tile(label: &str, value: &str, note: &str) -> Markup {
    html! { div.tile { dt { (label) } dd { b { (value) } @if !note.is_empty() { small { (note) } } } } }
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// A rate in parts per million, of which 0 is none.
pub fn rate(ppm: u32) -> String {
    if ppm == 0 { "–".into() } else { format!("{}%", f64::from(ppm) / 1e4) }
}

/// To a hundredth of the unit, unless it is less than one. For figures that are read at a glance.
pub fn rounded(micros: i64) -> String {
    money(if micros < 10_000 { micros } else { micros.saturating_add(5000) / 10_000 * 10_000 })
}

/// The share of its daily budget that is billed or held.
pub fn used(bidder: &Bidder) -> f64 {
    let taken = bidder.spent_today_micros.saturating_add(bidder.held_micros);
    if taken >= bidder.daily_budget_micros {
        1.0
    } else {
        taken as f64 / bidder.daily_budget_micros as f64
    }
}

pub fn state(bidder: &Bidder) -> Markup {
    let reason = allot_text::exclusion(bidder.exclusion());
    html! { span.state.good[reason.is_none()] { (reason.unwrap_or("serving")) } }
}

/// One page of a list, counted from 1.
pub struct Paging {
    page: usize,
    pages: usize,
    size: usize,
}

impl Paging {
    /// A page that is not a number is the first, and one past the end is the last.
    pub fn new(asked: &str, items: usize, size: usize) -> Self {
        let pages = items.div_ceil(size).max(1);
        Self { page: asked.parse().unwrap_or(1).clamp(1, pages), pages, size }
    }

    pub fn of<T>(&self, items: impl IntoIterator<Item = T>) -> impl Iterator<Item = T> {
        items.into_iter().skip((self.page - 1) * self.size).take(self.size)
    }

    pub fn links(&self, address: impl Fn(&str) -> String) -> Markup {
        let to = |page: usize| address(&page.to_string());
        html! {
            @if self.pages > 1 {
                nav.pages aria-label="More rows" {
                    @if self.page > 1 { a href=(to(1)) { "First" } a href=(to(self.page - 1)) rel="prev" { "Previous" } }
                    span { "Page " (allot_text::count(self.page as u64)) " of " (allot_text::count(self.pages as u64)) }
                    @if self.page < self.pages { a href=(to(self.page + 1)) rel="next" { "Next" } a href=(to(self.pages)) { "Last" } }
                }
            }
        }
    }
}
