mod show;

use allot_api::v1::{
    Bid, BidList, BidderUpdate, Billing, DeleteBidderRequest, GetBidderRequest, Pacing,
    PutBiddersRequest,
};
use allot_auction::Micros;
use allot_wire::limits;
use anyhow::Result;
use tonic::Code;

use crate::connect::{Connection, Global};
use crate::exit::Problem;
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
    #[arg(long, visible_alias = "budget", value_name = "AMOUNT", value_parser = values::amount)]
    #[arg(allow_negative_numbers = true)]
    daily_budget: Option<Micros>,
    /// An amount, or none
    #[arg(long, value_name = "AMOUNT", allow_negative_numbers = true)]
    lifetime_budget: Option<String>,
    /// allocation, impression or click
    #[arg(long, value_name = "MODE", value_parser = values::billing)]
    billing: Option<Billing>,
    /// even makes the budget last through the day; asap does not hold any back
    #[arg(long, value_name = "MODE", value_parser = allot_wire::parse_name::<Pacing>)]
    pacing: Option<Pacing>,
    /// An IANA name; it takes over when the current budget day ends
    #[arg(long, value_name = "ZONE", value_parser = limits::time_zone)]
    time_zone: Option<String>,
    /// A day or a time, in the bidder's zone unless it has an offset, or none
    #[arg(long, value_name = "TIME")]
    start: Option<String>,
    /// The same; a day counts to its end
    #[arg(long, value_name = "TIME")]
    end: Option<String>,
    /// An exact-match bid; these replace all of the bidder's. For other kinds, import a file
    #[arg(long = "bid", value_name = "KEYWORD=AMOUNT", value_parser = bid)]
    bids: Vec<Bid>,
}

fn bid(text: &str) -> Result<Bid, String> {
    let (keyword, amount) = text.rsplit_once('=').ok_or("write it as KEYWORD=AMOUNT")?;
    Ok(Bid { keyword: keyword.into(), bid_micros: values::amount(amount)?.get(), ..Bid::default() })
}

impl Change {
    fn update(self, zone_now: &str) -> Result<BidderUpdate, String> {
        let zone = self.time_zone.as_deref().unwrap_or(zone_now);
        let time = |text: Option<&str>, is_end| {
            let parse =
                |it| if it == "none" { Ok(0) } else { allot_import::parse_time(it, zone, is_end) };
            text.map(parse).transpose()
        };
        let lifetime = self.lifetime_budget.as_deref();
        let amount = lifetime.filter(|it| *it != "none").map(values::amount).transpose()?;
        Ok(BidderUpdate {
            start_time: time(self.start.as_deref(), false)?,
            end_time: time(self.end.as_deref(), true)?,
            id: self.id,
            daily_budget_micros: self.daily_budget.map(Micros::get),
            lifetime_budget_micros: amount.map(Micros::get),
            remove_lifetime_budget: lifetime == Some("none"),
            billing: self.billing.unwrap_or_default().into(),
            pacing: self.pacing.unwrap_or_default().into(),
            time_zone: self.time_zone,
            bids: (!self.bids.is_empty()).then_some(BidList { bids: self.bids }),
            ..BidderUpdate::default()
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
        let update = match self.action {
            Action::List => return show::list(&connection.bidders().await?, global),
            Action::Show { id } => return show::one(get(&id).await?.get_ref(), true, global),
            Action::Delete { id } => return delete(&connection, id, global).await,
            Action::Pause { id } => pause(id, true),
            Action::Resume { id } => pause(id, false),
            Action::Set(change) => {
                let zone = get(&change.id).await?.into_inner().bidder.unwrap_or_default().time_zone;
                BidderUpdate { must_exist: true, ..change.update(&zone).map_err(Problem::Input)? }
            }
            Action::Add(change) => match get(&change.id).await {
                Err(status) if status.code() == Code::NotFound => {
                    change.update("UTC").map_err(Problem::Input)?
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
        show::one(get(&id).await?.get_ref(), false, global)
    }
}

async fn delete(connection: &Connection, id: String, global: &Global) -> Result<()> {
    connection.admin().delete_bidder(DeleteBidderRequest { id: id.clone() }).await?;
    if global.json {
        return output::json(serde_json::json!({ "deleted": id }));
    }
    output::line(format!("Deleted {id:?}."))
}
