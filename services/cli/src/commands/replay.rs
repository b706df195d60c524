use std::path::{Path, PathBuf};
use std::time::Instant;

use allot_api::v1::{AllocateResult, AllocateStreamRequest, Failure};
use allot_import::{LogOptions, Queries};
use anyhow::{Context, Result};
use serde_json::json;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use crate::connect::{Connection, Global};
use crate::log_flags::{LogFlags, warn_if_few_filled};
use crate::output::{self, count};
use crate::request_flags::RequestFlags;

const QUERIES_PER_MESSAGE: usize = 1024;
/// Candidates and labels.
const ITEMS_PER_MESSAGE: usize = 1 << 15;

/// Serve a log of queries in order, on one stream; the winners are charged
#[derive(clap::Args)]
#[command(
    after_help = "Revenue is what was charged or held: under click billing, price × click rate.

Examples:
  allot replay queries.txt --slots 3 --reserve 0.30
  allot replay searches.jsonl.gz --query-column params.q"
)]
pub struct Args {
    /// One query to a line, a table with a query column, or JSON Lines; - is standard input
    file: PathBuf,
    #[command(flatten)]
    request_flags: RequestFlags,
    /// The file's encoding, where it leaves it in doubt
    #[arg(long, value_name = "LABEL")]
    encoding: Option<String>,
    #[command(flatten)]
    log_flags: LogFlags,
}

#[derive(Default)]
pub struct Totals {
    pub queries: u64,
    pub filled: u64,
    pub revenue_micros: i64,
    partial: u64,
    failed: u64,
    first_failure: Option<(u64, Failure)>,
    seconds: f64,
}

impl Totals {
    fn add(&mut self, result: AllocateResult) {
        self.queries += 1;
        match result.into_result() {
            Ok(answer) => {
                self.filled += u64::from(!answer.placements.is_empty());
                self.partial += u64::from(answer.partial);
                let amounts = answer.placements.iter().map(|placement| placement.expected_micros);
                self.revenue_micros = amounts.fold(self.revenue_micros, i64::saturating_add);
            }
            Err(failure) => {
                self.failed += 1;
                self.first_failure.get_or_insert((self.queries, failure));
            }
        }
    }

    pub fn queries_per_second(&self) -> u64 {
        (self.queries as f64 / self.seconds) as u64
    }

    /// Fails if any query did.
    pub fn check(&self) -> Result<()> {
        if self.partial > 0 {
            output::warn(format!(
                "{} came back partial: a shard did not take part, or a bidder changed meanwhile",
                output::quantity(self.partial, "answer")
            ));
        }
        let Some((place, failure)) = self.first_failure.clone() else { return Ok(()) };
        Err(failure).with_context(|| {
            format!(
                "{} failed, of which query {place} first",
                output::quantity(self.failed, "query")
            )
        })
    }
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let log = Log::open(&self.file, &self.log_flags.options(&self.encoding))?;
        let totals = replay(&global.connect().await?, log, self.request_flags).await?;
        if global.json {
            output::json(json!({
                "queries": totals.queries,
                "filled": totals.filled,
                "revenue_micros": totals.revenue_micros,
                "queries_per_second": totals.queries_per_second(),
                "partial": totals.partial,
                "failed": totals.failed,
            }))?;
        } else {
            output::line(output::fields([
                ("queries", count(totals.queries)),
                ("filled", count(totals.filled)),
                ("revenue", output::money(totals.revenue_micros)),
                ("queries a second", count(totals.queries_per_second())),
            ]))?;
        }
        totals.check()
    }
}

/// A query log that is ready to be streamed.
pub struct Log {
    queries: Queries,
    length: Option<u64>,
}

impl Log {
    /// A file is read through once first, so that a bad line charges nobody. A pipe cannot be.
    pub fn open(path: &Path, options: &LogOptions) -> Result<Self> {
        let count =
            || Queries::open(path, options)?.try_fold(0, |count, query| query.map(|_| count + 1));
        let length = (path.is_file() && path != "-").then(count).transpose()?;
        Ok(Self { queries: Queries::open(path, options)?, length })
    }
}

pub async fn replay(connection: &Connection, log: Log, flags: RequestFlags) -> Result<Totals> {
    let progress = output::progress("queries", log.length);
    let (messages, stream) = mpsc::channel(4);
    let began = Instant::now();
    let reader = tokio::task::spawn_blocking(move || {
        let (mut queries, mut first) = (log.queries, None);
        loop {
            let (mut requests, mut items) = (Vec::new(), 0);
            while requests.len() < QUERIES_PER_MESSAGE
                && items < ITEMS_PER_MESSAGE
                && let Some(query) = queries.next()
            {
                let request = flags.request_of(query?);
                items += request.candidates.len() + request.labels.len();
                requests.push(request);
            }
            first = first.or_else(|| requests.first().map(|request| request.query.clone()));
            if requests.is_empty()
                || messages.blocking_send(AllocateStreamRequest { requests }).is_err()
            {
                return Ok::<_, allot_import::Error>((queries.warnings(), first));
            }
        }
    });
    let mut totals = Totals::default();
    let mut answers =
        connection.allocation().allocate_stream(ReceiverStream::new(stream)).await?.into_inner();
    let stopped = |totals: &Totals| {
        format!("the replay stopped after {}", output::quantity(totals.queries, "query"))
    };
    while let Some(answer) = answers.message().await.with_context(|| stopped(&totals))? {
        answer.results.into_iter().for_each(|result| totals.add(result));
        progress.set_position(totals.queries);
    }
    totals.seconds = began.elapsed().as_secs_f64();
    let (warnings, first) = reader.await?.with_context(|| stopped(&totals))?;
    warnings.iter().for_each(output::warn);
    match first {
        Some(first) => warn_if_few_filled(totals.filled, totals.queries - totals.failed, &first),
        None => output::warn("the log has no queries"),
    }
    Ok(totals)
}
