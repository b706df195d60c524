use allot_api::v1::{
    ClickRates, CloseVariants, GetSettingsRequest, Policy, Pricing, Settings, UpdateSettingsRequest,
};
use allot_auction::Micros;
use allot_protocol::{name_of, parse_name};
use anyhow::Result;
use clap::ValueEnum;
use serde_json::json;

use crate::connect::Global;
use crate::exit::Problem;
use crate::{output, values};

/// Show or change the cluster's settings
#[derive(clap::Args)]
#[command(after_help = "Examples:
  allot config set policy adaptive
  allot config set pricing gsp
  allot config set reserve 0.05
  allot config set close-variants english")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show every setting
    #[command(visible_alias = "get")]
    Show,
    /// Change one; it is in force when the command returns
    Set {
        name: Name,
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Name {
    /// msvv, greedy, balance, naive, slabs, ranking, adaptive or forecast
    Policy,
    /// first, next-bid, next-alive-bid or gsp
    Pricing,
    /// The least bid per placement, for every query
    Reserve,
    /// How long money is held for an impression or a click, such as 5m
    Hold,
    /// How long an impression is accepted
    ImpressionWindow,
    /// How long a click is accepted
    ClickWindow,
    /// How long a conversion is accepted
    ConversionWindow,
    /// For how many of its days each bidder's reports by ad, keyword, hour and wallet are kept; 0 turns them off
    BreakdownDays,
    /// How long a request id is remembered
    RequestIdWindow,
    /// How many request ids a shard remembers before it refuses new ones
    MaxRequestIds,
    /// The k of the slabs policy
    Slabs,
    /// The m of the ranking policy
    Representatives,
    /// The seed of the ranking policy's order
    RankingSeed,
    /// The α of the forecast policy, from 1 to 100: how many times the plan's bidder counts
    Trust,
    /// off, or a language such as english in which keywords match other forms of their words
    CloseVariants,
    /// on or off: whether keywords match whatever their accents
    IgnoreAccents,
    /// given, or learned from clicks
    ClickRates,
    /// Where learning starts for a bid that has no rate, such as 2%
    DefaultClickRate,
    /// The least price of a click, for every query
    ClickReserve,
    /// How many users a shard counts for frequency caps, each once for each bidder
    MaxCappedUsers,
}

/// Reads α, in hundredths.
pub fn trust_percent(text: &str) -> Result<u32, String> {
    let millionths = text.parse().map(Micros::get).ok().filter(|it| it % 10_000 == 0);
    (millionths.and_then(|it| u32::try_from(it / 10_000).ok()))
        .ok_or(format!("{text:?} is not a trust such as 5 or 2.25"))
}

fn change(name: Name, value: &str) -> Result<UpdateSettingsRequest, String> {
    let mut change = UpdateSettingsRequest::default();
    let fit = |number: i64| {
        u32::try_from(number).map(Some).map_err(|_| format!("{value} is out of range"))
    };
    let seconds = || fit(values::seconds(value)?);
    let not_whole = |_| format!("{value:?} is not a whole number");
    let number = || fit(value.parse().map_err(not_whole)?);
    match name {
        Name::Policy => change.policy = parse_name::<Policy>(value)?.into(),
        Name::Pricing => change.pricing = parse_name::<Pricing>(value)?.into(),
        Name::Reserve => change.reserve_micros = Some(values::amount(value)?.get()),
        Name::Hold => change.hold_seconds = seconds()?,
        Name::ImpressionWindow => change.impression_window_seconds = seconds()?,
        Name::ClickWindow => change.click_window_seconds = seconds()?,
        Name::ConversionWindow => change.conversion_window_seconds = seconds()?,
        Name::BreakdownDays => change.breakdown_days = number()?,
        Name::RequestIdWindow => change.request_id_window_seconds = seconds()?,
        Name::MaxRequestIds => change.max_request_ids = number()?,
        Name::Slabs => change.slabs = number()?,
        Name::Representatives => change.representatives = number()?,
        Name::RankingSeed => change.ranking_seed = Some(value.parse().map_err(not_whole)?),
        Name::Trust => change.trust_percent = Some(trust_percent(value)?),
        Name::CloseVariants => change.close_variants = parse_name::<CloseVariants>(value)?.into(),
        Name::IgnoreAccents => change.ignore_accents = Some(values::switch(value)?),
        Name::ClickRates => change.click_rates = parse_name::<ClickRates>(value)?.into(),
        Name::DefaultClickRate => {
            change.default_click_rate_ppm =
                Some(allot_import::parse_click_rate(value)?.millionths())
        }
        Name::ClickReserve => change.click_reserve_micros = Some(values::amount(value)?.get()),
        Name::MaxCappedUsers => change.max_capped_users = number()?,
    }
    Ok(change)
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let mut changed = None;
        let settings = if let Some(Action::Set { name, value }) = self.action {
            changed = name.to_possible_value();
            let change = change(name, &value).map_err(Problem::Input)?;
            let answer =
                global.connect().await?.admin().update_settings(change).await?.into_inner();
            answer.warnings.iter().for_each(output::warn);
            answer.settings
        } else {
            let mut admin = global.connect().await?.admin();
            admin.get_settings(GetSettingsRequest {}).await?.into_inner().settings
        };
        print(&settings.unwrap_or_default(), changed.as_ref().map(|it| it.get_name()), global)
    }
}

/// JSON has every setting, even if `only` names one.
fn print(settings: &Settings, only: Option<&str>, global: &Global) -> Result<()> {
    let trust = f64::from(settings.trust_percent) / 100.0;
    let close_variants = name_of(settings.close_variants().max(CloseVariants::Off));
    let click_rates = name_of(settings.click_rates().max(ClickRates::Given));
    let default_click_rate = f64::from(settings.default_click_rate_ppm) / 1e6;
    if global.json {
        return output::json(json!({
            "version": settings.version,
            "policy": name_of(settings.policy()),
            "pricing": name_of(settings.pricing()),
            "reserve_micros": settings.reserve_micros,
            "hold_seconds": settings.hold_seconds,
            "impression_window_seconds": settings.impression_window_seconds,
            "click_window_seconds": settings.click_window_seconds,
            "conversion_window_seconds": settings.conversion_window_seconds,
            "breakdown_days": settings.breakdown_days(),
            "request_id_window_seconds": settings.request_id_window_seconds,
            "max_request_ids": settings.max_request_ids,
            "slabs": settings.slabs,
            "representatives": settings.representatives,
            "ranking_seed": settings.ranking_seed,
            "trust": trust,
            "close_variants": close_variants,
            "ignore_accents": settings.ignore_accents,
            "click_rates": click_rates,
            "default_click_rate": default_click_rate,
            "click_reserve_micros": settings.click_reserve_micros,
            "max_capped_users": settings.max_capped_users,
        }));
    }
    let span = |seconds: u32| format!("{:#}", jiff::SignedDuration::from_secs(seconds.into()));
    let fields = [
        ("policy", name_of(settings.policy())),
        ("pricing", name_of(settings.pricing())),
        ("reserve", output::money(settings.reserve_micros)),
        ("hold", span(settings.hold_seconds)),
        ("impression-window", span(settings.impression_window_seconds)),
        ("click-window", span(settings.click_window_seconds)),
        ("conversion-window", span(settings.conversion_window_seconds)),
        ("breakdown-days", settings.breakdown_days().to_string()),
        ("request-id-window", span(settings.request_id_window_seconds)),
        ("max-request-ids", settings.max_request_ids.to_string()),
        ("slabs", settings.slabs.to_string()),
        ("representatives", settings.representatives.to_string()),
        ("ranking-seed", settings.ranking_seed.to_string()),
        ("trust", trust.to_string()),
        ("close-variants", close_variants),
        ("ignore-accents", if settings.ignore_accents { "on" } else { "off" }.into()),
        ("click-rates", click_rates),
        ("default-click-rate", default_click_rate.to_string()),
        ("click-reserve", output::money(settings.click_reserve_micros)),
        ("max-capped-users", settings.max_capped_users.to_string()),
    ];
    let shown = fields.into_iter().filter(|(name, _)| only.is_none_or(|it| it == *name));
    output::line(output::fields(shown))
}
