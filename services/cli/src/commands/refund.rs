use allot_api::v1::{Refund, RefundRequest};
use anyhow::Result;
use serde_json::{Value, json};

use super::wallet::REPEATED;
use crate::connect::Global;
use crate::output::{self, money};
use crate::values::TransferFlags;

/// Give a bidder money back, to its wallet and its lifetime budget but not to a daily budget
#[derive(clap::Args)]
#[command(after_help = "`allot bidder refunds` lists them.

Example:
  allot refund 'Kite spring' 0.85 --key fraud-77 --reason 'click farm' --token TOKEN")]
pub struct Args {
    bidder: String,
    #[command(flatten)]
    flags: TransferFlags,
    /// The placement that is refunded; each is refunded once, whatever the key
    #[arg(long)]
    token: Option<String>,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let TransferFlags { amount, key, reason } = self.flags;
        let (bidder_id, token) = (self.bidder.clone(), self.token.unwrap_or_default());
        let request = RefundRequest { bidder_id, amount_micros: amount.get(), key, reason, token };
        let done = global.connect().await?.admin().refund(request).await?.into_inner();
        let refund = done.refund.unwrap_or_default();
        if global.json {
            let mut json = to_json(&refund);
            json["repeated"] = done.repeated.into();
            return output::json(json);
        }
        let (amount, bidder) = (money(refund.amount_micros), self.bidder);
        output::line(match &*refund.wallet_id {
            _ if done.repeated => REPEATED.into(),
            "" => format!("Refunded {amount} to {bidder:?}, which has no wallet."),
            wallet => format!("Refunded {amount} to {bidder:?}, into wallet {wallet:?}."),
        })
    }
}

pub fn list(refunds: &[Refund], global: &Global) -> Result<()> {
    if global.json {
        return output::json(Value::from_iter(refunds.iter().map(to_json)));
    }
    let rows = refunds.iter().map(|it| {
        [
            it.day.clone(),
            money(it.amount_micros),
            it.key.clone(),
            it.wallet_id.clone(),
            it.reason.clone(),
        ]
    });
    output::line(output::table(["day", ">amount", "key", "wallet", "reason"], rows))
}

fn to_json(refund: &Refund) -> Value {
    json!({
        "key": refund.key,
        "amount_micros": refund.amount_micros,
        "reason": refund.reason,
        "time": output::time(refund.time),
        "day": refund.day,
        "wallet": Some(&refund.wallet_id).filter(|it| !it.is_empty()),
    })
}
