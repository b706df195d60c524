//! The cluster's settings. Every shard has a copy; the highest version is in force.

use allot_api::v1::{self, UpdateSettingsRequest};
use allot_auction::{ClickRate, CloseVariants, Language, Micros, Policy, Pricing, Rules};

use crate::limits;

const DAY_SECONDS: u32 = 24 * 3600;
const SLABS: u32 = 100;
const REPRESENTATIVES: u32 = 100;
const TRUST_PERCENT: u32 = 800;
const DEFAULT_CLICK_RATE_PPM: u32 = 20_000;
const MAX_CAPPED_USERS: u32 = 20_000_000;
/// The default window of a conversion. Tokens leave it out, so it can never change.
pub const CONVERSION_SECONDS: u32 = 7 * DAY_SECONDS;
/// Enough to look into last month during this month's first week.
const BREAKDOWN_DAYS: u32 = 40;

/// Settings that have been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    message: v1::Settings,
    rules: Rules,
}

impl Default for Settings {
    fn default() -> Self {
        let message = v1::Settings {
            version: 0,
            policy: v1::Policy::Msvv.into(),
            pricing: v1::Pricing::First.into(),
            reserve_micros: 0,
            hold_seconds: 300,
            impression_window_seconds: 3600,
            click_window_seconds: DAY_SECONDS,
            request_id_window_seconds: 30,
            max_request_ids: 4_000_000,
            slabs: SLABS,
            representatives: REPRESENTATIVES,
            ranking_seed: 0,
            trust_percent: TRUST_PERCENT,
            close_variants: 0,
            ignore_accents: false,
            click_rates: 0,
            default_click_rate_ppm: DEFAULT_CLICK_RATE_PPM,
            click_reserve_micros: 0,
            max_capped_users: MAX_CAPPED_USERS,
            conversion_window_seconds: CONVERSION_SECONDS,
            breakdown_days: Some(BREAKDOWN_DAYS),
        };
        Self { message, rules: Rules::default() }
    }
}

impl TryFrom<v1::Settings> for Settings {
    type Error = String;

    fn try_from(mut message: v1::Settings) -> Result<Self, String> {
        // Settings that were stored before a field existed have 0 in it.
        let or = |stored: u32, default: u32| if stored == 0 { default } else { stored };
        message.slabs = or(message.slabs, SLABS);
        message.representatives = or(message.representatives, REPRESENTATIVES);
        message.trust_percent = or(message.trust_percent, TRUST_PERCENT);
        message.default_click_rate_ppm = or(message.default_click_rate_ppm, DEFAULT_CLICK_RATE_PPM);
        message.max_capped_users = or(message.max_capped_users, MAX_CAPPED_USERS);
        message.conversion_window_seconds =
            or(message.conversion_window_seconds, CONVERSION_SECONDS);
        message.breakdown_days.get_or_insert(BREAKDOWN_DAYS);
        Self::checked(message)
    }
}

impl Settings {
    fn checked(message: v1::Settings) -> Result<Self, String> {
        let policy = match message.policy() {
            v1::Policy::Msvv => Policy::Msvv,
            v1::Policy::Greedy => Policy::Greedy,
            v1::Policy::Balance => Policy::Balance,
            v1::Policy::Naive => Policy::Naive,
            v1::Policy::Slabs => Policy::Slabs { count: message.slabs },
            v1::Policy::Ranking => Policy::Ranking {
                seed: message.ranking_seed,
                representatives: message.representatives,
            },
            v1::Policy::Adaptive => Policy::Adaptive,
            v1::Policy::Forecast => Policy::Forecast { trust_percent: message.trust_percent },
            v1::Policy::Unspecified => {
                return Err(format!("policy {} is not known", message.policy));
            }
        };
        let pricing = match message.pricing() {
            v1::Pricing::First => Pricing::First,
            v1::Pricing::NextBid => Pricing::NextBid,
            v1::Pricing::NextAliveBid => Pricing::NextAliveBid,
            v1::Pricing::Gsp => Pricing::Gsp,
            v1::Pricing::Unspecified => {
                return Err(format!("pricing {} is not known", message.pricing));
            }
        };
        v1::CloseVariants::try_from(message.close_variants)
            .map_err(|_| format!("close variants {} are not known", message.close_variants))?;
        v1::ClickRates::try_from(message.click_rates)
            .map_err(|_| format!("click rates {} are not known", message.click_rates))?;
        limits::amount("the click reserve", message.click_reserve_micros)?;
        limits::amount("the reserve", message.reserve_micros)?;
        for (name, value, limit) in [
            ("a hold's seconds", message.hold_seconds, DAY_SECONDS),
            (
                "the impression window's seconds",
                message.impression_window_seconds,
                90 * DAY_SECONDS,
            ),
            ("the click window's seconds", message.click_window_seconds, 90 * DAY_SECONDS),
            (
                "the conversion window's seconds",
                message.conversion_window_seconds,
                90 * DAY_SECONDS,
            ),
            ("the request id window's seconds", message.request_id_window_seconds, DAY_SECONDS),
            ("the number of request ids", message.max_request_ids, 1_000_000_000),
            ("the number of representatives", message.representatives, 1000),
            (
                "the default click rate's parts per million",
                message.default_click_rate_ppm,
                1_000_000,
            ),
            ("the number of capped users", message.max_capped_users, 1_000_000_000),
        ] {
            if !(1..=limit).contains(&value) {
                return Err(format!("{name} must be from 1 to {limit}, not {value}"));
            }
        }
        limits::count(
            "days of breakdowns",
            message.breakdown_days() as usize,
            limits::REPORT_DAYS as usize,
        )?;
        if !(2..=1_000_000).contains(&message.slabs) {
            return Err(format!(
                "the number of slabs must be from 2 to 1000000, not {}",
                message.slabs
            ));
        }
        if !(100..=10_000).contains(&message.trust_percent) {
            let trust = f64::from(message.trust_percent) / 100.0;
            return Err(format!("the trust must be from 1 to 100, not {trust}"));
        }
        Ok(Self { message, rules: Rules::new(policy, pricing).map_err(|error| error.to_string())? })
    }
}

impl std::ops::Deref for Settings {
    type Target = v1::Settings;

    fn deref(&self) -> &v1::Settings {
        &self.message
    }
}

impl Settings {
    pub fn rules(&self) -> Rules {
        self.rules
    }

    /// Which forms of a word a keyword matches.
    pub fn variants(&self) -> CloseVariants {
        use v1::CloseVariants::*;
        let language = match self.close_variants() {
            Unspecified | Off => None,
            Arabic => Some(Language::Arabic),
            Danish => Some(Language::Danish),
            // Snowball's other Dutch stemmer would change what the stored keywords match.
            Dutch => Some(Language::DutchPorter),
            English => Some(Language::English),
            Finnish => Some(Language::Finnish),
            French => Some(Language::French),
            German => Some(Language::German),
            Greek => Some(Language::Greek),
            Hungarian => Some(Language::Hungarian),
            Italian => Some(Language::Italian),
            Norwegian => Some(Language::Norwegian),
            Portuguese => Some(Language::Portuguese),
            Romanian => Some(Language::Romanian),
            Russian => Some(Language::Russian),
            Spanish => Some(Language::Spanish),
            Swedish => Some(Language::Swedish),
            Tamil => Some(Language::Tamil),
            Turkish => Some(Language::Turkish),
        };
        CloseVariants { language, ignore_accents: self.ignore_accents }
    }

    /// The reserve in force for a request that asks for `own`.
    pub fn reserve(&self, own: Micros) -> Micros {
        own.max(Micros::clamped(self.reserve_micros))
    }

    /// The same for the least price of a click.
    pub fn click_reserve(&self, own: Micros) -> Micros {
        own.max(Micros::clamped(self.click_reserve_micros))
    }

    #[inline]
    pub fn learns(&self) -> bool {
        self.click_rates == i32::from(v1::ClickRates::Learned)
    }

    /// Where learning starts for a bid with this rate.
    pub fn first_rate(&self, given_ppm: u32) -> ClickRate {
        let ppm = if given_ppm == 0 { self.default_click_rate_ppm } else { given_ppm };
        ClickRate::from_ppm(ppm).unwrap_or(ClickRate::ALWAYS)
    }

    /// The next version.
    pub fn updated(&self, change: &UpdateSettingsRequest) -> Result<Self, String> {
        let or = |new: i32, old: i32| if new == 0 { old } else { new };
        Self::checked(v1::Settings {
            version: self.version + 1,
            policy: or(change.policy, self.policy),
            pricing: or(change.pricing, self.pricing),
            reserve_micros: change.reserve_micros.unwrap_or(self.reserve_micros),
            hold_seconds: change.hold_seconds.unwrap_or(self.hold_seconds),
            impression_window_seconds: change
                .impression_window_seconds
                .unwrap_or(self.impression_window_seconds),
            click_window_seconds: change.click_window_seconds.unwrap_or(self.click_window_seconds),
            request_id_window_seconds: change
                .request_id_window_seconds
                .unwrap_or(self.request_id_window_seconds),
            max_request_ids: change.max_request_ids.unwrap_or(self.max_request_ids),
            slabs: change.slabs.unwrap_or(self.slabs),
            representatives: change.representatives.unwrap_or(self.representatives),
            ranking_seed: change.ranking_seed.unwrap_or(self.ranking_seed),
            trust_percent: change.trust_percent.unwrap_or(self.trust_percent),
            close_variants: or(change.close_variants, self.close_variants),
            ignore_accents: change.ignore_accents.unwrap_or(self.ignore_accents),
            click_rates: or(change.click_rates, self.click_rates),
            default_click_rate_ppm: change
                .default_click_rate_ppm
                .unwrap_or(self.default_click_rate_ppm),
            click_reserve_micros: change.click_reserve_micros.unwrap_or(self.click_reserve_micros),
            max_capped_users: change.max_capped_users.unwrap_or(self.max_capped_users),
            conversion_window_seconds: change
                .conversion_window_seconds
                .unwrap_or(self.conversion_window_seconds),
            breakdown_days: change.breakdown_days.or(self.breakdown_days),
        })
    }

    /// What an operator should know about these settings.
    pub fn warnings(&self) -> Vec<String> {
        let free = self.pricing() != v1::Pricing::First
            && self.reserve_micros == 0
            && self.click_reserve_micros == 0;
        let warning = "with a second price and no reserve, a lone bidder pays nothing; \
                       set one with `allot config set reserve AMOUNT`";
        free.then(|| warning.to_owned()).into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_stored_without_the_policies_parameters_get_the_defaults() {
        let defaults = Settings::default();
        let stored = v1::Settings { slabs: 0, representatives: 0, trust_percent: 0, ..*defaults };
        assert_eq!(Settings::try_from(stored), Ok(defaults));
    }
}
