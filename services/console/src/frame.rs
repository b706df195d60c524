//! What is around every page: its title, the menu, and word of a shard that is down.

use allot_api::v1::GetStatusResponse;
use axum::http::{HeaderValue, StatusCode, Uri, header};
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use crate::cached::Reading;

const MENU: [(&str, &str); 4] =
    [("/", "Overview"), ("/bidders", "Bidders"), ("/auction", "Auction"), ("/cluster", "Cluster")];
/// In a page's address, this has it load again every few seconds.
const LIVE: &str = "live=1";

pub struct Page<'a> {
    pub title: &'a str,
    /// The path in the menu that it belongs under.
    pub section: &'a str,
    pub code: StatusCode,
    /// The page's address, if it can follow the cluster. One that has a form cannot.
    pub follows: Option<&'a Uri>,
    /// Some of it is still being read, so it loads again soon.
    pub is_loading: bool,
    pub status: &'a Reading<GetStatusResponse>,
}

impl<'a> Page<'a> {
    pub fn new(title: &'a str, section: &'a str, status: &'a Reading<GetStatusResponse>) -> Self {
        Self { title, section, code: StatusCode::OK, follows: None, is_loading: false, status }
    }

    pub fn with(self, body: Markup) -> Response {
        let is_live = self.follows.is_some_and(|uri| uri.query() == Some(LIVE));
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (self.title) " · Allot" }
                    link rel="stylesheet" href="/console.css";
                    link rel="icon" href="/icon.svg";
                }
                body {
                    a.skip href="#main" { "Skip to the content" }
                    header {
                        b { "Allot" }
                        nav aria-label="Pages" {
                            @for (path, name) in MENU {
                                a href=(path) aria-current=[(path == self.section).then_some("page")] { (name) }
                            }
                        }
                    }
                    main #main tabindex="-1" {
                        div.title {
                            h1 { bdi { (self.title) } }
                            @if let Some(uri) = self.follows {
                                @if is_live { a href=(uri.path()) { "Stop updating" } }
                                @else { a href={ (uri.path()) "?" (LIVE) } { "Update every 5 seconds" } }
                            }
                        }
                        (outages(self.status))
                        (body)
                    }
                }
            }
        };
        let mut response = (self.code, Html(page.into_string())).into_response();
        if self.is_loading || is_live {
            let seconds = HeaderValue::from_static(if self.is_loading { "1" } else { "5" });
            response.headers_mut().insert(header::REFRESH, seconds);
        }
        response
    }
}

fn outages(status: &Reading<GetStatusResponse>) -> Markup {
    let Reading::Ready(status) = status else { return html! {} };
    html! {
        @for shard in status.shards.iter().filter(|it| !it.serving) {
            p.notice.bad role="alert" {
                b { "Shard " (shard.shard) " is down. " }
                "Its bidders get no ads, and totals and lists are not available until it is back. The cause: " (shard.trouble) "."
            }
        }
    }
}
