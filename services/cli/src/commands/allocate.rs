use allot_api::v1::AllocateRequest;
use allot_protocol::name_of;
use anyhow::Result;
use serde_json::{Value, json};

use crate::connect::Global;
use crate::output;
use crate::values::AuctionFlags;

/// Serve one query, as an ad server would; its winners are charged
#[derive(clap::Args)]
#[command(after_help = "Example:\n  allot allocate 'trail shoes' --slots 3")]
pub struct Args {
    query: String,
    #[command(flatten)]
    auction: AuctionFlags,
    /// Calls with the same id are charged once and get the same answer
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let request_id = self.request_id.unwrap_or_default();
        let request = AllocateRequest { request_id, ..self.auction.request(self.query) };
        let answer = global.connect().await?.allocation().allocate(request).await?.into_inner();
        if global.json {
            let placements = answer.placements.iter().map(|it| {
                json!({
                    "bidder_id": it.bidder_id, "ad_id": it.ad_id, "price_micros": it.price_micros,
                    "billing": name_of(it.billing()), "token": it.token,
                })
            });
            return output::json(
                json!({ "placements": Value::from_iter(placements), "partial": answer.partial }),
            );
        }
        if answer.partial {
            output::warn(
                "the answer is partial: a shard did not take part, or a bidder changed meanwhile",
            );
        }
        if answer.placements.is_empty() {
            return output::line("No winner.");
        }
        let rows = answer.placements.into_iter().map(|it| {
            [
                it.bidder_id.clone(),
                it.ad_id.clone(),
                output::money(it.price_micros),
                name_of(it.billing()),
                it.token,
            ]
        });
        output::line(output::table(["bidder", "ad", ">price", "billing", "token"], rows))
    }
}
