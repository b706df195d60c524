use allot_api::v1::AllocateRequest;
use allot_protocol::name_of;
use anyhow::Result;
use serde_json::{Value, json};

use crate::connect::Global;
use crate::output;
use crate::request_flags::RequestFlags;

/// Serve one query, as an ad server would; its winners are charged
#[derive(clap::Args)]
#[command(after_help = "Examples:
  allot allocate 'trail shoes' --slots 3
  allot allocate --candidate boot-1,boot-7 --candidates-only --label country:de --user-id u1")]
pub struct Args {
    #[arg(required_unless_present_any = ["candidates", "labels"])]
    query: Option<String>,
    #[command(flatten)]
    request_flags: RequestFlags,
    /// Calls with the same id are charged once and get the same answer
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let request_id = self.request_id.unwrap_or_default();
        let request = AllocateRequest {
            request_id,
            ..self.request_flags.request(self.query.unwrap_or_default())
        };
        let answer = global.connect().await?.allocation().allocate(request).await?.into_inner();
        if global.json {
            let placements = answer.placements.iter().map(|it| {
                json!({
                    "bidder_id": it.bidder_id, "ad_id": it.ad_id, "price_micros": it.price_micros,
                    "billing": name_of(it.billing()), "token": it.token, "keyword": it.keyword,
                    "expected_micros": it.expected_micros,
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
