//! What the forms of a bidder's page do. A new amount names the revision that its page showed, so it
//! overwrites nobody's edit.

use allot_api::v1::{Bid, BidderUpdate, EditBidsRequest, PutBiddersRequest};
use allot_auction::Micros;
use axum::Form;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use serde::Deserialize;
use tonic::{Code, Status};

use crate::pages::bidder::{self, Asked};
use crate::parts::link;
use crate::{Console, Shared};

/// The fields of all the forms. Each has those that it needs.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Change {
    token: String,
    id: String,
    revision: u64,
    paused: bool,
    amount: String,
    /// A bid's keyword, URL-encoded once more, since a browser changes the line breaks of a field.
    keyword: String,
    match_type: i32,
    ad: String,
    /// The bids that the page was showing.
    find: String,
    page: String,
}

pub async fn state(console: Shared, Form(change): Form<Change>) -> Response {
    let update = BidderUpdate { paused: Some(change.paused), ..change.update() };
    change
        .make(&console, if change.paused { "paused" } else { "resumed" }, put(&console, Ok(update)))
        .await
}

pub async fn budget(console: Shared, Form(change): Form<Change>) -> Response {
    let update = change.amount().map(|micros| BidderUpdate {
        daily_budget_micros: Some(micros),
        revision: Some(change.revision),
        ..change.update()
    });
    change.make(&console, "budget", put(&console, update)).await
}

pub async fn bid(console: Shared, Form(change): Form<Change>) -> Response {
    let edit = async {
        let mut pairs: Vec<(String, String)> =
            serde_urlencoded::from_str(&change.keyword).unwrap_or_default();
        let (keyword, ad_id) = (pairs.pop().unwrap_or_default().1, change.ad.clone());
        let put = vec![Bid {
            keyword,
            ad_id,
            match_type: change.match_type,
            bid_micros: change.amount()?,
            ..Bid::default()
        }];
        let edit = EditBidsRequest {
            bidder_id: change.id.clone(),
            put,
            remove: Vec::new(),
            revision: Some(change.revision),
        };
        console.cluster.admin().edit_bids(edit).await.map(drop)
    };
    change.make(&console, "bid", edit).await
}

/// A keyword as the form of its bid has it.
pub fn encoded_keyword(keyword: &str) -> String {
    serde_urlencoded::to_string([("is", keyword)]).unwrap_or_default()
}

async fn put(console: &Console, update: Result<BidderUpdate, Status>) -> Result<(), Status> {
    console
        .cluster
        .admin()
        .put_bidders(PutBiddersRequest { bidders: vec![update?] })
        .await
        .map(drop)
}

impl Change {
    fn update(&self) -> BidderUpdate {
        BidderUpdate { id: self.id.clone(), must_exist: true, ..Default::default() }
    }

    fn amount(&self) -> Result<i64, Status> {
        let amount = self.amount.trim().parse().map(Micros::get);
        amount.map_err(|cause| Status::invalid_argument(format!("\"{:.40}\" {cause}", self.amount)))
    }

    /// Shows the bidder again, with what was `done` or why it was not.
    async fn make(
        &self,
        console: &Console,
        done: &str,
        call: impl Future<Output = Result<(), Status>>,
    ) -> Response {
        if !console.token.is(&self.token) {
            let cause = "Nothing was changed: this form is not of this run of the console. Go back, and load the page again.";
            return (StatusCode::FORBIDDEN, cause).into_response();
        }
        let Err(failure) = call.await else {
            console.cluster.forget_bidders();
            let parameters =
                [("id", &*self.id), ("find", &self.find), ("page", &self.page), ("done", done)];
            return Redirect::to(&link("/bidder", &parameters)).into_response();
        };
        let (code, notice) = match failure.code() {
            Code::InvalidArgument | Code::NotFound => (StatusCode::BAD_REQUEST, format!("Nothing was changed: {}.", failure.message())),
            Code::PermissionDenied | Code::Unauthenticated => (StatusCode::FORBIDDEN, format!("Nothing was changed: {}.", failure.message())),
            Code::FailedPrecondition => (
                StatusCode::CONFLICT,
                "Nothing was changed: somebody else has edited this bidder meanwhile. This page now shows their change.".into(),
            ),
            _ => (StatusCode::SERVICE_UNAVAILABLE, format!("The change may or may not have been made: {}.", failure.message())),
        };
        let asked = Asked {
            id: self.id.clone(),
            find: self.find.clone(),
            page: self.page.clone(),
            done: String::new(),
        };
        (code, bidder::render(console, &asked, Some(&notice)).await).into_response()
    }
}
