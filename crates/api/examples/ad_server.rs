//! A small shop whose search and category pages show sponsored products, and bill their clicks.
//!
//!     allot dev &
//!     allot import samples/products.csv
//!     cargo run -p allot-api --example ad_server -- 127.0.0.1:8080 127.0.0.1:7400

use std::time::Duration;

use allot_api::Client;
use allot_api::v1::{AllocateRequest, Candidate, Event, EventKind, EventOutcome, Placement};
use axum::Router;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::get;

/// A page is not kept waiting for its ads any longer.
const AD_DEADLINE: Duration = Duration::from_millis(200);
/// How often each of the sponsored slots is seen.
const SLOT_WEIGHTS_PPM: [u32; 3] = [1_000_000, 700_000, 500_000];

struct Product {
    /// The ad id in Allot.
    id: &'static str,
    name: &'static str,
    category: &'static str,
    in_stock: bool,
}

const PRODUCTS: [Product; 7] = [
    Product { id: "boot-1", name: "Ridge hiking boots", category: "boots", in_stock: true },
    Product { id: "boot-2", name: "Marsh rubber boots", category: "boots", in_stock: true },
    Product { id: "boot-3", name: "Summit winter boots", category: "boots", in_stock: false },
    Product { id: "boot-4", name: "Meadow walking boots", category: "boots", in_stock: true },
    Product { id: "tent-1", name: "Solo hiking tent", category: "tents", in_stock: true },
    Product { id: "tent-2", name: "Family camping tent", category: "tents", in_stock: true },
    Product { id: "sock-1", name: "Wool hiking socks", category: "socks", in_stock: true },
];

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let listen =
        arguments.next().ok_or_else(|| anyhow::anyhow!("usage: ad_server LISTEN ROUTER..."))?;
    let app = Router::new()
        .route("/", get(search))
        .route("/category/{name}", get(category))
        .route("/product/{id}", get(product))
        .route("/seen/{token}", get(seen))
        .route("/click/{id}/{token}", get(click))
        .with_state(Client::new(arguments)?);
    let listener = tokio::net::TcpListener::bind(listen).await?;
    println!("Open http://{}/?q=boots", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}

#[derive(serde::Deserialize)]
struct Search {
    #[serde(default)]
    q: String,
}

fn in_stock() -> impl Iterator<Item = &'static Product> {
    PRODUCTS.iter().filter(|product| product.in_stock)
}

fn candidate(product: &Product) -> Candidate {
    Candidate { ad_id: product.id.into(), ..Candidate::default() }
}

/// The shop's own search finds the products, and only those may be sponsored.
async fn search(
    State(allot): State<Client>,
    headers: HeaderMap,
    Query(Search { q }): Query<Search>,
) -> Response {
    let words = q.to_lowercase();
    let has_words =
        |it: &&Product| words.split_whitespace().all(|word| it.name.to_lowercase().contains(word));
    let found: Vec<_> = in_stock().filter(has_words).collect();
    let candidates = found.iter().copied().map(candidate).collect();
    let request = AllocateRequest {
        query: q.clone(),
        candidates,
        candidates_only: true,
        ..Default::default()
    };
    listing(allot, &headers, request, &found).await
}

/// A bid on the category's label may also bring in a product from another category.
async fn category(
    State(allot): State<Client>,
    headers: HeaderMap,
    Path(name): Path<String>,
) -> Response {
    let found: Vec<_> = in_stock().filter(|product| product.category == name).collect();
    let (candidates, labels) =
        (found.iter().copied().map(candidate).collect(), vec![format!("category:{name}")]);
    listing(allot, &headers, AllocateRequest { candidates, labels, ..Default::default() }, &found)
        .await
}

async fn listing(
    allot: Client,
    headers: &HeaderMap,
    request: AllocateRequest,
    found: &[&Product],
) -> Response {
    let (query, user_id) = (request.query.clone(), visitor(headers));
    let cookie =
        HeaderValue::from_str(&format!("visitor={user_id}; Path=/; HttpOnly; SameSite=Lax"));
    let request =
        AllocateRequest { slots: 3, slot_weights_ppm: SLOT_WEIGHTS_PPM.into(), user_id, ..request };
    // A page without ads is better than no page.
    let answer = allot.with_deadline(AD_DEADLINE).allocate(request).await.unwrap_or_default();
    let ads: String = answer.placements.iter().filter_map(sponsored).collect();
    let others = found.iter().filter(|it| answer.placements.iter().all(|ad| ad.ad_id != it.id));
    let others: String =
        others.map(|it| format!("<li><a href=/product/{}>{}</a>", it.id, it.name)).collect();
    let list = if found.is_empty() && ads.is_empty() {
        "<p>Nothing was found.".into()
    } else {
        format!("<ol>{ads}{others}</ol>")
    };
    (cookie.ok().map(|it| [(header::SET_COOKIE, it)]), page(&query, &list)).into_response()
}

/// A random id in a cookie, which frequency caps count by.
fn visitor(headers: &HeaderMap) -> String {
    let cookies = headers.get(header::COOKIE).and_then(|it| it.to_str().ok()).unwrap_or_default();
    let known = cookies.split("; ").find_map(|it| it.strip_prefix("visitor=")?.parse().ok());
    known.unwrap_or_else(|| getrandom::u64().unwrap_or_default()).to_string()
}

fn sponsored(Placement { ad_id, bidder_id, token, .. }: &Placement) -> Option<String> {
    let (Product { id, name, .. }, seller) =
        (in_stock().find(|it| it.id == ad_id)?, escape(bidder_id));
    Some(format!(
        "<li><a href=/click/{id}/{token}>{name}</a> <small>Sponsored by {seller}</small>\
         <img src=/seen/{token} alt=\"\">"
    ))
}

fn page(query: &str, body: &str) -> Html<String> {
    let links = ["boots", "tents", "socks"].map(|it| format!("<a href=/category/{it}>{it}</a>"));
    Html(format!(
        "<!doctype html><html lang=en><meta charset=utf-8><title>Shop</title>\
         <meta name=viewport content=\"width=device-width\"><nav>{}</nav><form action=/>\
         <input name=q aria-label=Search value=\"{}\"> <button>Search</button></form>{body}",
        links.join(" · "),
        escape(query)
    ))
}

async fn product(Path(id): Path<String>) -> Result<Html<String>, StatusCode> {
    let product = PRODUCTS.iter().find(|it| it.id == id).ok_or(StatusCode::NOT_FOUND)?;
    Ok(page("", &format!("<h1>{}</h1>", product.name)))
}

async fn seen(State(allot): State<Client>, Path(token): Path<String>) -> StatusCode {
    tokio::spawn(report(allot, token, EventKind::Impression));
    StatusCode::NO_CONTENT
}

/// The visitor is sent on at once.
async fn click(State(allot): State<Client>, Path((id, token)): Path<(String, String)>) -> Redirect {
    tokio::spawn(report(allot, token, EventKind::Click));
    let product = PRODUCTS.iter().find(|it| it.id == id);
    Redirect::to(&product.map_or("/".into(), |it| format!("/product/{}", it.id)))
}

async fn report(allot: Client, token: String, kind: EventKind) {
    match allot
        .report_events(vec![Event { token, kind: kind.into(), ..Default::default() }])
        .await
        .as_deref()
    {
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
