//! A small ad server: a search page that shows Allot's ads, and reports impressions and clicks.
//!
//!     allot dev &
//!     allot bidder add 'Trail Shoes' --daily-budget 50 --billing click --bid 'trail shoes=0.80'
//!     cargo run -p allot-api --example ad_server -- 127.0.0.1:8080 127.0.0.1:7400

use std::time::Duration;

use allot_api::Client;
use allot_api::v1::{AllocateRequest, Event, EventKind, EventOutcome, Placement};
use axum::Router;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::{Html, Redirect};
use axum::routing::get;

/// A page is not kept waiting for its ads any longer.
const AD_DEADLINE: Duration = Duration::from_millis(200);

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let listen =
        arguments.next().ok_or_else(|| anyhow::anyhow!("usage: ad_server LISTEN ROUTER..."))?;
    let app = Router::new()
        .route("/", get(search))
        .route("/seen/{token}", get(seen))
        .route("/click/{token}", get(click))
        .with_state(Client::new(arguments)?);
    let listener = tokio::net::TcpListener::bind(listen).await?;
    println!("Open http://{}/?q=trail+shoes", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}

#[derive(serde::Deserialize)]
struct Search {
    #[serde(default)]
    q: String,
}

async fn search(State(allot): State<Client>, Query(search): Query<Search>) -> Html<String> {
    let request = AllocateRequest { query: search.q.clone(), slots: 3, ..Default::default() };
    // A page without ads is better than no page.
    let answer = allot.with_deadline(AD_DEADLINE).allocate(request).await.unwrap_or_default();
    let ads: String = answer.placements.iter().map(ad).collect();
    Html(format!(
        "<!doctype html><meta charset=utf-8><title>Shop</title>\
         <form><input name=q value=\"{}\"> <button>Search</button></form><ol>{ads}</ol>",
        escape(&search.q)
    ))
}

fn ad(placement: &Placement) -> String {
    let (name, token) = (escape(&placement.bidder_id), &placement.token);
    format!(
        "<li>Sponsored: <a href=\"/click/{token}\">{name}</a><img src=\"/seen/{token}\" alt=\"\">"
    )
}

async fn seen(State(allot): State<Client>, Path(token): Path<String>) -> StatusCode {
    tokio::spawn(report(allot, token, EventKind::Impression));
    StatusCode::NO_CONTENT
}

/// The visitor is sent on at once. A real server would look the ad's landing page up.
async fn click(State(allot): State<Client>, Path(token): Path<String>) -> Redirect {
    tokio::spawn(report(allot, token, EventKind::Click));
    Redirect::to("/")
}

async fn report(allot: Client, token: String, kind: EventKind) {
    match allot.report_events(vec![Event { token, kind: kind.into() }]).await.as_deref() {
        // A real server would keep these and send them again later, which is always safe.
        Ok([result]) if result.outcome() == EventOutcome::Retry => {
            eprintln!("{kind:?} not delivered")
        }
        Ok([result]) => {
            println!("{kind:?}: {:?}, {} micros", result.outcome(), result.billed_micros)
        }
        other => eprintln!("{kind:?} failed: {other:?}"),
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
