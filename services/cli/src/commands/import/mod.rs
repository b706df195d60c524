mod preview;

use std::collections::BTreeSet;
use std::path::PathBuf;

use allot_api::v1::{
    Bidder, BidderUpdate, Billing, CloseVariants, GetSettingsRequest, PutBiddersRequest,
    PutBiddersResponse, PutWalletRequest,
};
use allot_auction::{ClickRate, Micros};
use allot_import::{BidderFiles, Decimal, Import, Options};
use allot_protocol::limits;
use allot_text::quantity;
use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use serde_json::json;

use crate::connect::{Connection, Global};
use crate::exit::Problem;
use crate::{output, values};

/// Small enough that a shard applies one request between two rounds without a caller noticing.
const REQUEST_BYTES: usize = 128 << 10;
const REQUEST_BIDDERS: usize = 1000;
const WALLETS_AT_ONCE: usize = 64;

/// Load bidders and their bids from files
///
/// A bidder that exists gets the file's bids in place of its own, and keeps its spend and the terms
/// that the files do not give. If any file is bad, nothing is imported. An interrupted import is safe to run again.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  allot import bidders.csv
  allot import keywords.csv campaigns.csv --click-rate 3% --dry-run")]
pub struct Args {
    /// CSV, TSV or xlsx files, which may be gzipped; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    read_flags: ReadFlags,
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
}

/// How to read bidder files.
#[derive(clap::Args)]
pub struct ReadFlags {
    /// allocation, impression or click, whatever the files say
    #[arg(long, value_name = "MODE", value_parser = values::billing)]
    pub billing: Option<Billing>,
    /// The daily budget of new bidders that have none in the files
    #[arg(long, value_name = "AMOUNT", value_parser = values::amount)]
    default_budget: Option<Micros>,
    /// The zone of bidders that have none in the files, such as Europe/Berlin
    #[arg(long, value_name = "ZONE", value_parser = limits::time_zone)]
    time_zone: Option<String>,
    /// The click rate of bids that have none in the files, such as 0.03 or 3%
    #[arg(long, value_name = "RATE", value_parser = allot_import::parse_click_rate)]
    click_rate: Option<ClickRate>,
    /// The files' decimal mark, where they leave it in doubt
    #[arg(long, value_name = "MARK", value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// The files' encoding, where they leave it in doubt, such as windows-1251
    #[arg(long, value_name = "LABEL")]
    pub encoding: Option<String>,
    /// Read a header as a column, such as 'Kampagne=bidder', or as ignore; may be repeated
    #[arg(long = "column", value_name = "HEADER=COLUMN", value_parser = pair)]
    columns: Vec<(String, String)>,
    /// Read a status or match type as another, such as 'Pausiert=paused'; may be repeated
    #[arg(long = "value", value_name = "WORD=MEANING", value_parser = pair)]
    values: Vec<(String, String)>,
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (theirs, ours) = text.rsplit_once('=').ok_or("it needs an equals sign")?;
    Ok((theirs.into(), ours.into()))
}

impl ReadFlags {
    /// Reads the bidders for a cluster that has none, and prints the warnings.
    pub fn read(&self, files: &[PathBuf]) -> Result<Import> {
        for_cluster(self.open(files)?, &[])
    }

    fn open(&self, files: &[PathBuf]) -> Result<BidderFiles> {
        let decimal = |mark: &String| if mark == "comma" { Decimal::Comma } else { Decimal::Point };
        let options = Options {
            encoding: self.encoding.clone(),
            decimal: self.decimal.as_ref().map(decimal),
            billing: self.billing,
            default_budget: self.default_budget,
            time_zone: self.time_zone.clone(),
            click_rate: self.click_rate,
            columns: self.columns.clone(),
            values: self.values.clone(),
        };
        Ok(BidderFiles::read(files, &options)?)
    }
}

fn for_cluster(files: BidderFiles, stored: &[Bidder]) -> Result<Import> {
    let import = files.for_cluster(stored)?;
    import.warnings.iter().for_each(output::warn);
    Ok(import)
}

/// For an export. `how` turns close variants on.
pub fn mention_close_variants(how: &str) {
    output::warn(format!(
        "on their platform these keywords also match close variants, such as plurals, which are \
         off here; to turn them on for a language, {how}"
    ));
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let files = self.read_flags.open(&self.files)?;
        let connection = global.connect().await?;
        let stored = connection.bidders().await?;
        let Import { bidders, skipped_rows, has_export, .. } = for_cluster(files, &stored)?;
        let (count, bids) = (bidders.len(), bid_count(&bidders));
        if has_export {
            let settings =
                connection.admin().get_settings(GetSettingsRequest {}).await?.into_inner().settings;
            if settings.unwrap_or_default().close_variants() <= CloseVariants::Off {
                mention_close_variants("run `allot config set close-variants english`");
            }
        }
        add_wallets(&connection, &bidders, self.dry_run).await?;
        if self.dry_run {
            return preview::print(&connection, &stored, bidders, skipped_rows, global).await;
        }
        let PutBiddersResponse { created, updated } = upload(&connection, bidders).await?;
        if global.json {
            return output::json(json!({
                "bidders": count, "bids": bids, "created": created, "updated": updated,
                "skipped_rows": skipped_rows,
            }));
        }
        let (bidders, bids) = (quantity(count as u64, "bidder"), quantity(bids, "bid"));
        let skipped = match skipped_rows {
            0 => String::new(),
            rows => format!(" Skipped {}.", quantity(rows as u64, "row")),
        };
        output::line(format!("Imported {bidders} ({created} new) with {bids}.{skipped}"))
    }
}

/// Creates the wallets that the bidders name and the cluster lacks. They are empty, so a misspelt one
/// stops its bidders and spends nothing.
async fn add_wallets(
    connection: &Connection,
    bidders: &[BidderUpdate],
    dry_run: bool,
) -> Result<()> {
    let mut new: BTreeSet<_> =
        bidders.iter().map(BidderUpdate::wallet).filter(|it| !it.is_empty()).collect();
    if !new.is_empty() {
        for wallet in allot_net::pages::wallets(connection.admin()).await? {
            new.remove(&*wallet.id);
        }
    }
    let Some(first) = new.first() else { return Ok(()) };
    let (which, verb) = match new.len() {
        1 => (format!("wallet {first:?}"), "is"),
        count => (format!("{count} wallets, such as {first:?},"), "are"),
    };
    output::warn(format!(
        "{which} {} created empty; bidders spend nothing until `allot wallet credit` fills theirs",
        if dry_run { "would be" } else { verb }
    ));
    let puts = new.iter().filter(|_| !dry_run).map(async |id| {
        connection
            .admin()
            .put_wallet(PutWalletRequest { id: (*id).into(), ..Default::default() })
            .await
    });
    let puts = futures::stream::iter(puts).buffer_unordered(WALLETS_AT_ONCE);
    Ok(puts.try_for_each(async |_| Ok(())).await?)
}

pub fn bid_count(bidders: &[BidderUpdate]) -> u64 {
    bidders.iter().flat_map(|bidder| &bidder.bids).map(|list| list.bids.len() as u64).sum()
}

/// Each bidder changes as a whole, so one that is cut off is never left with half its bids.
pub async fn upload(
    connection: &Connection,
    bidders: Vec<BidderUpdate>,
) -> Result<PutBiddersResponse> {
    if let Some(large) =
        bidders.iter().find(|it| it.encoded_len() + REQUEST_BYTES > limits::MESSAGE_BYTES)
    {
        let cause = format!("the bids of {:?} are too large for one message; split it", large.id);
        return Err(Problem::Input(cause).into());
    }
    let progress = output::progress("bids", Some(bid_count(&bidders)));
    let (mut total, mut bidders) = (PutBiddersResponse::default(), bidders.into_iter().peekable());
    while bidders.peek().is_some() {
        let (mut request, mut bytes) = (PutBiddersRequest::default(), 0);
        while bytes < REQUEST_BYTES
            && request.bidders.len() < REQUEST_BIDDERS
            && let Some(bidder) = bidders.next()
        {
            bytes += bidder.encoded_len();
            request.bidders.push(bidder);
        }
        let (bids, done) = (bid_count(&request.bidders), total.created + total.updated);
        let put = connection.admin().put_bidders(request).await;
        let stopped = || format!("the import stopped after {}", quantity(done.into(), "bidder"));
        let put = put.with_context(stopped)?.into_inner();
        total.created += put.created;
        total.updated += put.updated;
        progress.inc(bids);
    }
    Ok(total)
}
