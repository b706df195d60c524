use allot_api::v1::{Bid, EditBidsRequest, EditBidsResponse, MatchType};
use allot_auction::{ClickRate, Micros};
use allot_protocol::{limits, parse_name};
use anyhow::Result;
use serde_json::json;

use crate::connect::Global;
use crate::exit::Problem;
use crate::{output, values};

/// Add, change or remove one bid, and leave the bidder's others as they are
#[derive(clap::Args)]
#[command(after_help = "Examples:
  allot bid set Kite 'trail shoes' --match phrase --amount 1.20
  allot bid set Kite free --match negative-broad
  allot bid set Kite --match candidate --ad sku-17 --amount 0.40
  allot bid remove Kite 'trail shoes' --match phrase --revision 12")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a bid, or change the one with this keyword, match type and ad
    Set {
        #[command(flatten)]
        named: Named,
        /// Per click under click billing, otherwise per placement; a negative keyword has none
        #[arg(long, visible_alias = "bid", value_parser = values::amount, allow_negative_numbers = true)]
        amount: Option<Micros>,
        /// Such as 0.03 or 3% [default: the rate that the bid has]
        #[arg(long, value_name = "RATE", value_parser = allot_import::parse_click_rate)]
        click_rate: Option<ClickRate>,
    },
    /// Remove the bid with this keyword, match type and ad
    Remove(Named),
}

#[derive(clap::Args)]
struct Named {
    bidder: String,
    /// Or a label; a candidate bid has none
    keyword: Option<String>,
    /// exact, phrase, broad, label or candidate; all but the last may follow negative-
    #[arg(long = "match", value_name = "TYPE", default_value = "exact", value_parser = kind)]
    kind: (MatchType, bool),
    /// The bid's ad, if it has one
    #[arg(long, value_name = "ID")]
    ad: Option<String>,
    /// Change nothing unless the bidder still has this revision, which `allot bidder show` gives
    #[arg(long, value_name = "N")]
    revision: Option<u64>,
}

/// The match type, and whether it is negative.
fn kind(text: &str) -> Result<(MatchType, bool), String> {
    let rest = text.strip_prefix("negative-");
    Ok((parse_name(rest.unwrap_or(text))?, rest.is_some()))
}

impl Named {
    /// An edit of nothing yet, and the bid with no amount.
    fn split(self) -> (EditBidsRequest, Bid) {
        let Self { bidder, keyword, kind: (match_type, negative), ad, revision } = self;
        let [keyword, ad_id] = [keyword, ad].map(Option::unwrap_or_default);
        let bid = Bid { keyword, ad_id, negative, match_type: match_type.into(), ..Bid::default() };
        (EditBidsRequest { bidder_id: bidder, revision, ..Default::default() }, bid)
    }
}

impl Action {
    fn request(self) -> Result<EditBidsRequest, String> {
        match self {
            Self::Remove(named) => {
                let (request, bid) = named.split();
                limits::bid(&bid).map(|()| EditBidsRequest { remove: vec![bid], ..request })
            }
            Self::Set { named, amount, click_rate } => {
                let (request, mut bid) = named.split();
                match (bid.negative, amount) {
                    (false, None) => return Err("give the bid with --amount".into()),
                    (true, _) if amount.is_some() || click_rate.is_some() => {
                        return Err("a negative keyword has no amount and no click rate".into());
                    }
                    _ => bid.bid_micros = amount.unwrap_or_default().get(),
                }
                bid.click_rate_ppm = click_rate.map_or(0, ClickRate::millionths);
                limits::bid(&bid).map(|()| EditBidsRequest { put: vec![bid], ..request })
            }
        }
    }
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let request = self.action.request().map_err(Problem::Input)?;
        let (id, removes) = (request.bidder_id.clone(), request.put.is_empty());
        let EditBidsResponse { added, changed, removed, revision, warnings } =
            global.connect().await?.admin().edit_bids(request).await?.into_inner();
        warnings.iter().for_each(output::warn);
        if removes && removed == 0 {
            let cause = format!(
                "{id:?} has no bid with that keyword, --match and --ad; see `allot bidder show`"
            );
            return Err(Problem::Input(cause).into());
        }
        if global.json {
            return output::json(
                json!({ "added": added, "changed": changed, "removed": removed, "revision": revision }),
            );
        }
        let what = match (added, changed) {
            _ if removes => "Removed the bid",
            (1.., _) => "Added the bid",
            (_, 1..) => "Changed the bid",
            _ => "The bid was as given",
        };
        output::line(format!("{what}. {id:?} has revision {revision}."))
    }
}
