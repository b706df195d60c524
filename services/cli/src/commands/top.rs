use std::io::IsTerminal;
use std::time::{Duration, Instant};

use allot_api::v1::{Bidder, GetStatusRequest, GetStatusResponse, ReplicaRole, Traffic};
use anyhow::Result;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::widgets::{Block, Paragraph, Sparkline};
use ratatui::{DefaultTerminal, Frame};
use tokio::sync::watch;

use crate::connect::{Connection, Global};
use crate::exit::Problem;
use crate::output::{self, count, money};

const REFRESH: Duration = Duration::from_secs(1);
const KEY_POLL: Duration = Duration::from_millis(100);
const MOST_BIDDERS: usize = 100;
const MOST_RATES: usize = 500;

/// Watch traffic, shards and the budgets closest to running out; q quits
#[derive(clap::Args)]
#[command(
    after_help = "Traffic is that of the one router at --endpoint. Budgets are the whole cluster's."
)]
pub struct Args {}

/// The text of each panel.
#[derive(Clone, Default)]
struct View {
    traffic: String,
    /// Queries a second, newest first.
    rates: Vec<u64>,
    shards: String,
    budgets: String,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        if !std::io::stdout().is_terminal() || global.json {
            let cause = "`allot top` needs a terminal; scripts can use `allot status` and `allot bidder list`";
            return Err(Problem::Input(cause.into()).into());
        }
        let (connection, stop) = (global.connect().await?, crate::server::stop_signal()?);
        let (view, views) = watch::channel(View::default());
        let mut terminal = ratatui::try_init()?;
        let screen = tokio::task::spawn_blocking(move || show(&mut terminal, &views));
        let watching = async {
            tokio::join!(watch_status(&connection, &view), watch_budgets(&connection, &view))
        };
        tokio::select! {
            _ = watching => {}
            () = view.closed() => {}
            () = stop.cancelled() => {}
        }
        drop(view);
        let shown = screen.await;
        ratatui::restore();
        shown?
    }
}

/// Draws until a key or the other side ends it.
fn show(terminal: &mut DefaultTerminal, views: &watch::Receiver<View>) -> Result<()> {
    while views.has_changed().is_ok() {
        let view = views.borrow().clone();
        terminal.draw(|frame| draw(frame, &view))?;
        if event::poll(KEY_POLL)?
            && let Event::Key(key) = event::read()?
            && (matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL))
        {
            break;
        }
    }
    Ok(())
}

fn draw(frame: &mut Frame, view: &View) {
    let shards = Constraint::Length(view.shards.lines().count() as u16 + 2);
    let [top, middle, bottom] =
        Layout::vertical([Constraint::Length(7), shards, Constraint::Fill(1)]).areas(frame.area());
    let [figures, chart] =
        Layout::horizontal([Constraint::Length(38), Constraint::Fill(1)]).areas(top);
    let panel = |title: &str| Block::bordered().title(format!(" {title} ").bold());
    let oldest_first = view.rates.iter().take(chart.width.saturating_sub(2).into()).rev().copied();
    frame.render_widget(Paragraph::new(&*view.traffic).block(panel("This router")), figures);
    let (highest, seconds) = (oldest_first.clone().fold(1, u64::max), oldest_first.len());
    let scale = panel(&format!("Queries a second, from 0 to {}", count(highest)));
    let scale = scale.title_bottom(format!(" the last {seconds} s, a column for each "));
    frame.render_widget(Sparkline::default().data(oldest_first).max(highest).block(scale), chart);
    frame.render_widget(Paragraph::new(&*view.shards).block(panel("Shards")), middle);
    let budgets = panel("Closest to running out").title_bottom(" q quits ");
    frame.render_widget(Paragraph::new(&*view.budgets).block(budgets), bottom);
}

async fn watch_status(connection: &Connection, view: &watch::Sender<View>) {
    let mut last = None;
    loop {
        match connection
            .admin()
            .get_status(GetStatusRequest {})
            .await
            .map(tonic::Response::into_inner)
        {
            Ok(status) => {
                let now = (status.traffic.unwrap_or_default(), Instant::now());
                let (rate, traffic) = last.replace(now).map(|before| traffic(before, now)).unzip();
                view.send_modify(|view| {
                    view.rates =
                        rate.into_iter().chain(view.rates.drain(..)).take(MOST_RATES).collect();
                    (view.traffic, view.shards) = (traffic.unwrap_or_default(), shards(&status));
                });
            }
            Err(status) => view.send_modify(|view| {
                (view.traffic, view.shards) = (String::new(), output::printable(status.message()));
            }),
        }
        tokio::time::sleep(REFRESH).await;
    }
}

async fn watch_budgets(connection: &Connection, view: &watch::Sender<View>) {
    loop {
        let began = Instant::now();
        let text = connection
            .bidders()
            .await
            .map_or("Not available while a shard is down.".into(), budgets);
        view.send_modify(|view| view.budgets = text);
        // With very many bidders, looking must not become the cluster's main load.
        tokio::time::sleep(REFRESH.max(began.elapsed() * 4)).await;
    }
}

fn traffic((before, then): (Traffic, Instant), (after, now): (Traffic, Instant)) -> (u64, String) {
    let gain = |figure: fn(&Traffic) -> u64| figure(&after).saturating_sub(figure(&before));
    let rate = |figure| (gain(figure) as f64 / (now - then).as_secs_f64()).round() as u64;
    let share = |figure| {
        format!("{:.1}%", 100.0 * gain(figure) as f64 / gain(|it| it.queries).max(1) as f64)
    };
    let text = output::fields([
        ("queries a second", count(rate(|it| it.queries))),
        ("filled", share(|it| it.filled)),
        ("partial", share(|it| it.partial)),
        ("failed", share(|it| it.failed)),
        ("sold a second", money(rate(|it| it.allocated_micros) as i64 / 10_000 * 10_000)),
    ]);
    (rate(|it| it.queries), text)
}

fn shards(status: &GetStatusResponse) -> String {
    let rows = status.shards.iter().map(|shard| {
        let voting = shard
            .replicas
            .iter()
            .filter(|it| matches!(it.role(), ReplicaRole::Leader | ReplicaRole::Follower));
        let replicas = format!("{} of {}", voting.count(), shard.replicas.len());
        let is_well =
            shard.warnings.is_empty() && shard.replicas.iter().all(|it| it.warnings.is_empty());
        let serving = if is_well { "serving" } else { "serving; see `allot status`" };
        let state = if shard.serving { serving.into() } else { shard.trouble.clone() };
        [
            shard.shard.to_string(),
            shard.leader.clone(),
            replicas,
            shard.term.to_string(),
            if shard.serving { count(shard.bidders) } else { "unknown".into() },
            state,
        ]
    });
    output::table(["shard", "leader", "replicas", ">term", ">bidders", "state"], rows)
}

/// Those that can still spend come first, since the others need no more watching.
fn budgets(mut bidders: Vec<Bidder>) -> String {
    let taken = |it: &Bidder| it.spent_today_micros.saturating_add(it.held_micros);
    let used = |it: &Bidder| (taken(it) as f64 / it.daily_budget_micros.max(1) as f64).min(1.0);
    let out = |it: &Bidder| output::exclusion(it.exclusion());
    bidders
        .sort_by(|a, b| out(a).is_some().cmp(&out(b).is_some()).then(used(b).total_cmp(&used(a))));
    let rows = bidders.iter().take(MOST_BIDDERS).map(|bidder| {
        let bar = format!("{:·<20}", "█".repeat((used(bidder) * 20.0) as usize));
        let [left, budget] =
            [bidder.daily_budget_micros - taken(bidder), bidder.daily_budget_micros].map(money);
        let name = bidder.id.chars().take(24).collect();
        [
            name,
            bar,
            format!("{:.1}%", used(bidder) * 100.0),
            left,
            budget,
            out(bidder).unwrap_or_default().into(),
        ]
    });
    output::table(["bidder", "today", ">used", ">left", ">budget", ""], rows)
}

#[cfg(test)]
mod tests {
    use allot_api::v1::ShardStatus;
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;

    #[test]
    fn the_graph_has_a_scale_and_a_shard_that_is_down_has_no_count_of_bidders() {
        let down = ShardStatus { trouble: "no leader".into(), ..Default::default() };
        let shards = shards(&GetStatusResponse { shards: vec![down], ..Default::default() });
        let mut terminal = Terminal::new(TestBackend::new(100, 20)).unwrap();
        terminal
            .draw(|frame| {
                draw(frame, &View { rates: vec![40, 1200, 7], shards, ..View::default() })
            })
            .unwrap();
        let screen = terminal.backend().to_string();
        for text in ["from 0 to 1,200", "the last 3 s", "unknown  no leader"] {
            assert!(screen.contains(text), "{screen}");
        }
    }
}
