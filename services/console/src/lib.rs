//! The web console: pages that an operator's own process renders from the public API.
//!
//! It has no script. Every page is HTML from `maud`, which escapes all that it is given, and every change
//! is a form. It knows the cluster only as any client does, so it can do just what its credentials allow.
//!
//! | Module | Holds |
//! | --- | --- |
//! | `cluster`, `cached` | the calls, and the long lists that pages share |
//! | `guard` | what keeps other sites out |
//! | `pages` | one file for each page |
//! | `changes` | what the forms do |
//! | `frame`, `parts`, `chart` | what pages are made of |

mod cached;
mod changes;
mod chart;
mod cluster;
mod frame;
mod guard;
mod pages;
mod parts;

use std::sync::Arc;

use axum::http::header::CONTENT_TYPE;
use axum::routing::{get, post};
use axum::{Router, middleware};
use jiff::tz::TimeZone;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

use crate::cluster::Cluster;
use crate::guard::FormToken;

struct Console {
    cluster: Cluster,
    /// Of the overview's days.
    zone: TimeZone,
    token: FormToken,
}

type Shared = axum::extract::State<Arc<Console>>;

/// Serves until `stop`. The listener must be on loopback, since whoever reaches it acts as the operator.
pub async fn serve(
    channel: Channel,
    zone: TimeZone,
    listener: TcpListener,
    stop: CancellationToken,
) -> std::io::Result<()> {
    let console =
        Arc::new(Console { cluster: Cluster::new(channel), zone, token: FormToken::draw()? });
    let routes = Router::new()
        .route("/", get(pages::overview::show))
        .route("/bidders", get(pages::bidders::show))
        .route("/bidder", get(pages::bidder::show))
        .route("/bidder/state", post(changes::state))
        .route("/bidder/budget", post(changes::budget))
        .route("/bidder/bid", post(changes::bid))
        .route("/auction", get(pages::auction::show))
        .route("/cluster", get(pages::cluster::show))
        .route(
            "/console.css",
            get(([(CONTENT_TYPE, "text/css; charset=utf-8")], include_str!("console.css"))),
        )
        .route("/icon.svg", get(([(CONTENT_TYPE, "image/svg+xml")], include_str!("icon.svg"))))
        .fallback(pages::not_found)
        .layer(middleware::from_fn(guard::protect))
        .with_state(console);
    stop.run_until_cancelled(axum::serve(listener, routes).into_future()).await.unwrap_or(Ok(()))
}
