//! The pages.

pub mod auction;
pub mod bidder;
pub mod bidders;
pub mod cluster;
pub mod overview;

use axum::http::StatusCode;
use axum::response::Response;

use crate::cached::Reading;
use crate::frame::Page;
use crate::parts::empty;

pub async fn not_found() -> Response {
    let page =
        Page { code: StatusCode::NOT_FOUND, ..Page::new("Not found", "", &Reading::Loading) };
    page.with(empty("The console has no page at this address."))
}
