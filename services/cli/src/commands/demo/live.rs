//! A sample market that keeps running under the console, on a clock that runs a minute to each second.

use std::f64::consts::TAU;
use std::io::IsTerminal;
use std::ops::Range;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use allot_api::v1::*;
use allot_clock::Clock;
use allot_local::{LocalCluster, Shape};
use allot_protocol::{QUARTER_SECONDS, bid_key};
use anyhow::Result;
use jiff::tz::TimeZone;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::sample;
use crate::commands::console;
use crate::commands::import::{ReadFlags, upload};
use crate::connect::{Connection, Global};
use crate::{output, server};

const BIDDERS: &str = include_str!("live.csv");
const DAY_SECONDS: i64 = 86_400;
/// Yesterday and this much of today are served at once, so that the console has something to show.
const HEAD_START_SECONDS: i64 = 15 * 3600;
const QUERIES_A_MINUTE: f64 = 14.0;
const GUESSED_RATE_PPM: u32 = 40_000;
const ORDERS_PER_CLICK: f64 = 0.06;
/// What each wallet is filled up to every night, in whole units. Some do not last the day.
const WALLETS: [(&str, i64); 5] = [
    ("Summit Outfitters", 900),
    ("Fleet Foot Ltd", 400),
    ("Dry Days Ltd", 70),
    ("Big Kitchen Co", 600),
    ("Morning Roast Ltd", 90),
];

struct Market {
    connection: Connection,
    random: fastrand::Rng,
}

pub async fn run(
    folder: &Path,
    listen: &str,
    flags: &ReadFlags,
    stop: CancellationToken,
    global: &Global,
) -> Result<()> {
    let listener = console::listen(listen).await?;
    if !global.json {
        output::line("Serving a sample market's yesterday first, so that there is much to see.")?;
    }
    let yesterday = (Clock::system().now() / DAY_SECONDS - 1) * DAY_SECONDS;
    let (clock, file) = (Clock::manual(yesterday), folder.join("bidders.csv"));
    std::fs::write(&file, BIDDERS)?;
    let bidders = flags.read(&[file])?.bidders;
    let mut cluster =
        LocalCluster::start(&folder.join("data"), Shape::DEFAULT, |_| clock.clone()).await?;
    let serving = async {
        let endpoint = cluster
            .add_router(server::listen("127.0.0.1:0").await?, clock.clone())
            .await?
            .to_string();
        let connection = Connection::to(&endpoint).await?;
        let mut market =
            Market { connection: connection.clone(), random: fastrand::Rng::with_seed(1) };
        market.open(bidders).await?;
        let now = yesterday + DAY_SECONDS + HEAD_START_SECONDS;
        let progress = output::progress(
            "quarters of an hour",
            Some(((now - yesterday) / QUARTER_SECONDS) as u64),
        );
        for start in progress.wrap_iter((yesterday..now).step_by(QUARTER_SECONDS as usize)) {
            market.serve(start..start + QUARTER_SECONDS).await?;
        }
        drop(progress);
        announce(&format!("http://{}/?live=1", listener.local_addr()?), &endpoint, global)?;
        tokio::select! {
            served = allot_console::serve(connection.channel(), TimeZone::UTC, listener, stop.clone()) => Ok(served?),
            failed = market.keep_serving(now) => failed,
        }
    };
    let served = stop.run_until_cancelled(serving).await.unwrap_or(Ok(()));
    served.and(cluster.stop().await)
}

/// On a terminal it also opens a browser, if there is one.
fn announce(url: &str, endpoint: &str, global: &Global) -> Result<()> {
    if global.json {
        return output::line(json!({ "url": url, "endpoint": endpoint }));
    }
    if std::io::stdout().is_terminal() {
        let mut opener = Command::new(if cfg!(target_os = "macos") { "open" } else { "xdg-open" });
        opener.arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        std::thread::spawn(move || opener.status());
    }
    output::line(format!(
        "A sample market is running, a minute to each second, until you press Ctrl-C.\n\
         Its console is at {url}\nOther commands reach it with --endpoint {endpoint}"
    ))
}

impl Market {
    async fn open(&self, mut bidders: Vec<BidderUpdate>) -> Result<()> {
        let settings = UpdateSettingsRequest {
            click_rates: ClickRates::Learned.into(),
            default_click_rate_ppm: Some(GUESSED_RATE_PPM),
            ..Default::default()
        };
        self.connection.admin().update_settings(settings).await?;
        let traffic = (0..DAY_SECONDS)
            .step_by(QUARTER_SECONDS as usize)
            .map(|it| (100.0 * busyness(it)) as u64);
        self.connection
            .admin()
            .set_profile(SetProfileRequest { traffic: traffic.collect() })
            .await?;
        for (id, _) in WALLETS {
            self.connection
                .admin()
                .put_wallet(PutWalletRequest { id: id.into(), ..Default::default() })
                .await?;
        }
        bidders.iter_mut().for_each(|it| it.set_billing(Billing::Click));
        upload(&self.connection, bidders).await.map(drop)
    }

    async fn keep_serving(&mut self, from: i64) -> Result<()> {
        let mut seconds = tokio::time::interval(Duration::from_secs(1));
        for start in (from..).step_by(60) {
            seconds.tick().await;
            self.serve(start..start + 60).await?;
        }
        Ok(())
    }

    /// Serves a span's visitors at its start.
    async fn serve(&mut self, span: Range<i64>) -> Result<()> {
        let change = Some(set_clock_request::Change::Time(span.start));
        self.connection.admin().set_clock(SetClockRequest { change }).await?;
        let wallets = allot_net::pages::wallets(self.connection.admin()).await?;
        for wallet in wallets.into_iter().filter(|_| span.start % DAY_SECONDS == 0) {
            let full = WALLETS.iter().find(|it| it.0 == wallet.id).map_or(0, |it| it.1 * 1_000_000);
            let (amount_micros, key) =
                (full - wallet.balance_micros, format!("top-up {}", wallet.day));
            if amount_micros > 0 {
                self.connection
                    .admin()
                    .credit_wallet(CreditWalletRequest {
                        id: wallet.id,
                        amount_micros,
                        key,
                        reason: String::new(),
                    })
                    .await?;
            }
        }
        let lateness = (span.start % DAY_SECONDS) as f64 / DAY_SECONDS as f64;
        let expected =
            QUERIES_A_MINUTE * (span.end - span.start) as f64 / 60.0 * busyness(span.start);
        let requests =
            (0..(expected * (0.8 + 0.4 * self.random.f64())) as usize).map(|_| AllocateRequest {
                query: sample::query(lateness, &mut self.random).into(),
                slots: 2,
                ..Default::default()
            });
        let request = AllocateBatchRequest { requests: requests.collect() };
        let results =
            self.connection.allocation().allocate_batch(request).await?.into_inner().results;
        let shown =
            results.into_iter().flat_map(AllocateResult::into_result).flat_map(|it| it.placements);
        let events = shown.flat_map(|it| self.events_of(it)).collect();
        self.connection.allocation().report_events(ReportEventsRequest { events }).await?;
        // This has the router report its counts before the clock moves on.
        self.connection.admin().get_history(GetHistoryRequest {}).await?;
        Ok(())
    }

    /// Each ad has a click rate of its own, from 2% to 8%, which the cluster is not told.
    fn events_of(&mut self, Placement { token, keyword, ad_id, .. }: Placement) -> Vec<Event> {
        let is_clicked = self.random.u64(..100) < 2 + bid_key(&keyword, &ad_id) % 7;
        let click = is_clicked.then(|| Event {
            token: token.clone(),
            kind: EventKind::Click.into(),
            value_micros: 0,
        });
        let order = (is_clicked && self.random.f64() < ORDERS_PER_CLICK).then(|| Event {
            token,
            kind: EventKind::Conversion.into(),
            value_micros: self.random.i64(900..12_000) * 10_000,
        });
        click.into_iter().chain(order).collect()
    }
}

/// Traffic against its mean. It is lowest at three in the morning.
fn busyness(time: i64) -> f64 {
    1.0 - 0.75 * (TAU * (time - 3 * 3600).rem_euclid(DAY_SECONDS) as f64 / DAY_SECONDS as f64).cos()
}
