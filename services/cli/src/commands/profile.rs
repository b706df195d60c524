use std::path::{Path, PathBuf};

use allot_api::v1::{GetProfileRequest, ProfileSource, SetProfileRequest};
use allot_import::Queries;
use allot_protocol::limits::PROFILE_PARTS;
use allot_protocol::name_of;
use anyhow::Result;
use serde_json::json;

use super::plan::read_forecast;
use crate::connect::Global;
use crate::exit::Problem;
use crate::log_flags::LogFlags;
use crate::output;

const BAR_WIDTH: f64 = 40.0;

/// Show or set how the adaptive policy and smooth pacing expect traffic to be spread
#[derive(clap::Args)]
#[command(after_help = "Examples:
  allot profile set yesterday.csv
  allot profile set last-week.csv --weekly
  allot profile set --traffic 1,4,6,3    four parts of six hours, from midnight UTC
  allot profile learn")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show the profile in force
    Show,
    /// Use this one until further notice
    Set {
        /// A query log with times; - is standard input
        #[arg(required_unless_present = "traffic")]
        file: Option<PathBuf>,
        /// Relative traffic in equal parts of the day from midnight UTC, such as 24 hours; or of the week from Monday, such as 168
        #[arg(long, value_name = "N,N,...", value_delimiter = ',', conflicts_with = "file")]
        traffic: Vec<u64>,
        /// Give each weekday its own profile; the log must have all seven
        #[arg(long, requires = "file")]
        weekly: bool,
        /// The file's encoding, where it leaves it in doubt
        #[arg(long, value_name = "LABEL")]
        encoding: Option<String>,
        #[command(flatten)]
        log_flags: LogFlags,
    },
    /// Go back to the profile that the cluster learns from earlier days
    Learn,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let traffic = match self.action {
            None | Some(Action::Show) => None,
            Some(Action::Set { file: Some(file), encoding, log_flags, weekly, .. }) => {
                Some(of_log(Queries::open(&file, &log_flags.options(&encoding))?, &file, weekly)?)
            }
            Some(Action::Set { traffic, .. }) => Some(traffic),
            Some(Action::Learn) => Some(Vec::new()),
        };
        let mut admin = global.connect().await?.admin();
        if let Some(traffic) = traffic {
            admin.set_profile(SetProfileRequest { traffic }).await?;
        }
        let profile = admin.get_profile(GetProfileRequest {}).await?.into_inner();
        if global.json {
            return output::json(
                json!({ "source": name_of(profile.source()), "traffic": profile.traffic, "week": profile.week }),
            );
        }
        match profile.source() {
            ProfileSource::Operator => output::line("Set by the operator.\n")?,
            ProfileSource::Learned => output::line("Learned from earlier days.\n")?,
            _ => return output::line("Even: no profile is set, and no whole day has been seen."),
        }
        if profile.week.chunks(profile.traffic.len().max(1)).any(|day| day != profile.traffic) {
            output::line("Weekdays differ. This is today, and --json has the whole week.\n")?;
        }
        let hour = |quarters: &[u64]| quarters.iter().map(|it| *it as f64).sum();
        let hours: Vec<f64> = profile.traffic.chunks(4).map(hour).collect();
        let (all, peak) = (hours.iter().sum::<f64>(), hours.iter().copied().fold(0.0, f64::max));
        let rows = hours.iter().enumerate().map(|(hour, traffic)| {
            let bar = "#".repeat((traffic / peak * BAR_WIDTH).round() as usize);
            [format!("{hour:02}:00"), format!("{:.1}%", traffic / all * 100.0), bar]
        });
        output::line(output::table(["UTC", ">traffic", ""], rows))
    }
}

/// A log's queries by quarter of an hour, of a day or of a week.
pub fn of_log(queries: Queries, path: &Path, weekly: bool) -> Result<Vec<u64>> {
    let forecast = read_forecast(queries, path)?;
    let lacks_day = forecast.week().chunks(PROFILE_PARTS).any(|day| day.iter().all(|it| *it == 0));
    let cause = match weekly {
        _ if forecast.week().is_empty() => {
            "a profile needs times of day; add a column named time, or pass --time-column"
        }
        true if lacks_day => {
            "a weekly profile needs queries on every weekday; give a longer log, or leave --weekly out"
        }
        true => return Ok(forecast.week().into()),
        false => return Ok(forecast.profile()),
    };
    Err(Problem::Input(format!("{}: {cause}", path.display())).into())
}
