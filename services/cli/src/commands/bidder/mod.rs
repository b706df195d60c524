mod show;
mod why;

use std::collections::HashSet;

use allot_api::v1::{
    Bid, BidList, BidderUpdate, Billing, DeleteBidderRequest, DiagnoseBidderRequest,
    GetBidderRequest, PutBiddersRequest,
};
use allot_auction::ClickRate;
use allot_protocol::{BidName, DEFAULT_ZONE};
use anyhow::Result;
use tonic::Code;

use self::show::Extra;
use crate::connect::{Connection, Global};
use crate::exit::Problem;
use crate::terms::TermFlags;
use crate::{output, values};

/// List, show and change bidders
#[derive(clap::Args)]
#[command(after_help = "Examples:
  allot bidder add 'Trail Shoes' --daily-budget 100 --bid 'trail shoes=2.13'
  allot bidder set 'Trail Shoes' --daily-budget 250 --time-zone America/Sao_Paulo
  allot bidder show 'Trail Shoes'")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List every bidder with today's money
    List,
    /// Show one bidder, its bids, and why it is not serving if it is not
    Show { id: String },
    /// Estimate from samples how often it matches, wins, is outbid or is kept out, and why
    Why { id: String },
    /// List its refunds
    Refunds { id: String },
    /// Create a bidder
    Add(Change),
    /// Change a bidder; what is not named stays as it is
    Set(Change),
    /// Take a bidder out of every auction
    Pause { id: String },
    /// Let a paused bidder serve again
    Resume { id: String },
    /// Remove a bidder; its spend stays on record, and counts if it returns
    Delete { id: String },
}

#[derive(clap::Args)]
struct Change {
    id: String,
    #[command(flatten)]
    terms: TermFlags,
    /// An exact-match bid; these replace all of the bidder's. To change one bid of any kind, see `allot bid`
    #[arg(long = "bid", value_name = "KEYWORD=AMOUNT", value_parser = bid)]
    bids: Vec<Bid>,
    /// The click rate of its bids, such as 0.03 or 3%
    #[arg(long, value_name = "RATE", value_parser = allot_import::parse_click_rate)]
    click_rate: Option<ClickRate>,
    /// Change nothing unless the bidder still has this revision, which `allot bidder show` gives
    #[arg(long, value_name = "N")]
    revision: Option<u64>,
}

fn bid(text: &str) -> Result<Bid, String> {
    let (keyword, amount) = text.rsplit_once('=').ok_or("write it as KEYWORD=AMOUNT")?;
    Ok(Bid { keyword: keyword.into(), bid_micros: values::amount(amount)?.get(), ..Bid::default() })
}

impl Change {
    /// `stored` are the bids that it has.
    fn update(self, zone_now: &str, stored: Vec<Bid>) -> Result<BidderUpdate, String> {
        let mut bids =
            if self.bids.is_empty() && self.click_rate.is_some() { stored } else { self.bids };
        if let Some(rate) = self.click_rate {
            if bids.is_empty() {
                return Err("a click rate belongs to bids, and there are none; pass --bid".into());
            }
            bids.iter_mut()
                .filter(|bid| !bid.negative)
                .for_each(|bid| bid.click_rate_ppm = rate.millionths());
        }
        let bids = (!bids.is_empty()).then_some(BidList { bids });
        Ok(BidderUpdate {
            bids,
            revision: self.revision,
            ..self.terms.update(zone_now)?.for_bidder(self.id)
        })
    }
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let connection = global.connect().await?;
        let get = async |id: &str| {
            connection.admin().get_bidder(GetBidderRequest { id: id.into() }).await
        };
        let pause = |id, paused| BidderUpdate {
            id,
            paused: Some(paused),
            must_exist: true,
            ..Default::default()
        };
        let diagnose = async |id: &str| {
            connection.admin().diagnose_bidder(DiagnoseBidderRequest { id: id.into() }).await
        };
        let mut removed = None;
        let update = match self.action {
            Action::List => return show::list(&connection.bidders().await?, global),
            Action::Show { id } => {
                let found = get(&id).await?.into_inner();
                let diagnosis = if global.json { None } else { diagnose(&id).await.ok() };
                let sampled = diagnosis.filter(|it| it.get_ref().samples > 0);
                return show::one(
                    &found,
                    Extra::Bids(sampled.map(|it| allot_text::auctions(it.get_ref()))),
                    global,
                );
            }
            Action::Why { id } => return why::print(diagnose(&id).await?.get_ref(), global),
            Action::Refunds { id } => {
                return super::refund::list(
                    &allot_net::pages::refunds(connection.admin(), &id).await?,
                    global,
                );
            }
            Action::Delete { id } => return delete(&connection, id, global).await,
            Action::Pause { id } => pause(id, true),
            Action::Resume { id } => pause(id, false),
            Action::Set(mut change) => {
                let stored = get(&change.id).await?.into_inner();
                let bidder = stored.bidder.unwrap_or_default();
                if !change.bids.is_empty() {
                    let kept: HashSet<_> = change.bids.iter().map(BidName::of).collect();
                    removed = Some(
                        stored.bids.iter().filter(|it| !kept.contains(&BidName::of(it))).count(),
                    );
                } else if change.click_rate.is_some() {
                    // It writes back the bids that it has read.
                    change.revision.get_or_insert(bidder.revision);
                }
                let update =
                    change.update(&bidder.time_zone, stored.bids).map_err(Problem::Input)?;
                BidderUpdate { must_exist: true, ..update }
            }
            Action::Add(change) => match get(&change.id).await {
                Err(status) if status.code() == Code::NotFound => {
                    change.update(DEFAULT_ZONE, Vec::new()).map_err(Problem::Input)?
                }
                Err(status) => return Err(status.into()),
                Ok(_) => {
                    let cause =
                        format!("bidder {:?} exists; change it with `allot bidder set`", change.id);
                    return Err(Problem::Input(cause).into());
                }
            },
        };
        let id = update.id.clone();
        connection.admin().put_bidders(PutBiddersRequest { bidders: vec![update] }).await?;
        let found = get(&id).await?.into_inner();
        let pays_per_click = found.bidder.as_ref().is_some_and(|it| it.billing() == Billing::Click);
        let lacks_rate = found.bids.iter().any(|bid| !bid.negative && bid.click_rate_ppm == 0);
        if pays_per_click && lacks_rate && found.learned_click_rates_ppm.is_empty() {
            output::warn(
                "with no click rate, each placement holds a whole click's price; pass --click-rate, \
                 or run `allot config set click-rates learned`",
            );
        }
        show::one(&found, Extra::Removed(removed), global)
    }
}

async fn delete(connection: &Connection, id: String, global: &Global) -> Result<()> {
    connection.admin().delete_bidder(DeleteBidderRequest { id: id.clone() }).await?;
    if global.json {
        return output::json(serde_json::json!({ "deleted": id }));
    }
    output::line(format!("Deleted {id:?}."))
}
