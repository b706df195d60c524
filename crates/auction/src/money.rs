//! Money as whole micros. It never passes through a float on its way in or out.

use std::fmt;
use std::iter::Sum;
use std::str::FromStr;

const MILLION: i64 = 1_000_000;

/// An amount in millionths of the currency unit. Never negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Micros(i64);

/// Why a number or a text is not an amount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadAmount {
    #[error("is negative")]
    Negative,
    #[error("is above the limit of {}", Micros::LIMIT)]
    TooLarge,
    #[error("has more than six decimal places")]
    TooPrecise,
    #[error("is not a number such as 1250 or 0.85")]
    NotANumber,
}

impl Micros {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(1);
    /// The largest bid, budget or reserve.
    pub const LIMIT: Self = Self(1_000_000_000_000 * MILLION);
    /// The largest sum.
    pub const MAX: Self = Self(i64::MAX);

    /// Checks an amount that a user gave.
    pub fn new(micros: i64) -> Result<Self, BadAmount> {
        match micros {
            ..0 => Err(BadAmount::Negative),
            _ if micros > Self::LIMIT.0 => Err(BadAmount::TooLarge),
            _ => Ok(Self(micros)),
        }
    }

    /// Takes back an amount that [`Micros::get`] gave.
    pub fn clamped(micros: i64) -> Self {
        Self(micros.max(0))
    }

    pub fn get(self) -> i64 {
        self.0
    }

    /// The sum, which stops at [`Micros::MAX`] and so never wraps to a small spend.
    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    /// The difference, or zero if `other` is larger.
    #[must_use]
    pub fn minus(self, other: Self) -> Self {
        Self::clamped(self.0 - other.0)
    }
}

impl Sum for Micros {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Self::plus)
    }
}

/// Reads plain decimal notation: digits, with at most one point.
impl FromStr for Micros {
    type Err = BadAmount;

    fn from_str(text: &str) -> Result<Self, BadAmount> {
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let mut digits = whole.bytes().chain(fraction.bytes()).peekable();
        if digits.peek().is_none() || !digits.all(|byte| byte.is_ascii_digit()) {
            return Err(BadAmount::NotANumber);
        }
        if unsigned.len() < text.len() {
            return Err(BadAmount::Negative);
        }
        let fraction = fraction.trim_end_matches('0');
        if fraction.len() > 6 {
            return Err(BadAmount::TooPrecise);
        }
        Self::new(format!("{whole}{fraction:0<6}").parse().map_err(|_| BadAmount::TooLarge)?)
    }
}

/// Two decimal places, or as many more as it takes to be exact.
impl fmt::Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fraction = format!("{:06}", self.0 % MILLION);
        f.pad(&format!("{}.{:0<2}", self.0 / MILLION, fraction.trim_end_matches('0')))
    }
}

/// The share of placements that are paid for, in parts per million. Never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClickRate(u32);

impl ClickRate {
    /// Every placement is paid for.
    pub const ALWAYS: Self = Self(MILLION as u32);

    /// Zero stands for no rate given, which is [`ClickRate::ALWAYS`].
    pub fn from_ppm(ppm: u32) -> Option<Self> {
        (ppm <= Self::ALWAYS.0).then_some(if ppm == 0 { Self::ALWAYS } else { Self(ppm) })
    }

    /// The inverse of [`ClickRate::from_ppm`].
    pub fn ppm(self) -> u32 {
        if self == Self::ALWAYS { 0 } else { self.0 }
    }

    /// What a price per click is worth per placement, rounded up so that it is never free.
    #[inline]
    pub fn per_placement(self, per_click: Micros) -> Micros {
        scale_up(per_click, self.0, Self::ALWAYS.0)
    }

    /// The same, in a slot with this weight.
    #[inline]
    pub fn in_slot(self, per_click: Micros, weight: Fraction) -> Micros {
        if weight == Fraction::ONE {
            return self.per_placement(per_click);
        }
        let product = per_click.0 as u128 * u128::from(self.0) * u128::from(weight.0);
        Micros(product.div_ceil((MILLION * MILLION) as u128) as i64)
    }

    pub fn millionths(self) -> u32 {
        self.0
    }

    /// The price per click that is worth this much per placement, rounded up.
    pub fn per_click(self, per_placement: Micros) -> Micros {
        scale_up(per_placement, Self::ALWAYS.0, self.0)
    }
}

/// A candidate's quality or a slot's weight, in parts per million. Never zero, and at most one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fraction(u32);

impl Fraction {
    pub const ONE: Self = Self(MILLION as u32);

    /// Zero stands for none given, which is [`Fraction::ONE`].
    pub fn from_ppm(ppm: u32) -> Option<Self> {
        (ppm <= Self::ONE.0).then_some(if ppm == 0 { Self::ONE } else { Self(ppm) })
    }

    /// The inverse of [`Fraction::from_ppm`].
    pub fn ppm(self) -> u32 {
        if self == Self::ONE { 0 } else { self.0 }
    }

    pub fn millionths(self) -> u32 {
        self.0
    }

    #[inline]
    pub(crate) fn of(self, amount: Micros) -> f64 {
        match self {
            Self::ONE => amount.0 as f64,
            _ => amount.0 as f64 * f64::from(self.0) / MILLION as f64,
        }
    }
}

#[inline]
fn scale_up(amount: Micros, numerator: u32, denominator: u32) -> Micros {
    if numerator == denominator {
        return amount;
    }
    // Dividing 128 bits is slow, and real amounts do not need it.
    let scaled = match (amount.0 as u64).checked_mul(numerator.into()) {
        Some(product) => product.div_ceil(denominator.into()).into(),
        None => (amount.0 as u128 * u128::from(numerator)).div_ceil(denominator.into()),
    };
    i64::try_from(scaled).map_or(Micros::MAX, Micros)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_that_floats_get_wrong_are_exact() {
        for (text, micros) in [("2.13", 2_130_000), ("2.09", 2_090_000), ("4.01", 4_010_000)] {
            assert_eq!(text.parse(), Ok(Micros(micros)));
            assert_eq!(Micros(micros).to_string(), text);
        }
        assert_eq!(".5".parse(), Ok(Micros(500_000)));
        assert_eq!("7.0000010".parse(), Ok(Micros(7_000_001)));
        assert_eq!(Micros(7_000_001).to_string(), "7.000001");
    }

    #[test]
    fn a_bad_amount_names_its_cause() {
        assert_eq!("-0.17".parse::<Micros>(), Err(BadAmount::Negative));
        assert_eq!("0.0000001".parse::<Micros>(), Err(BadAmount::TooPrecise));
        assert_eq!("99999999999999999999".parse::<Micros>(), Err(BadAmount::TooLarge));
        for text in ["", ".", "1,5", "1.2.3", "NaN", "+1", "1e3"] {
            assert_eq!(text.parse::<Micros>(), Err(BadAmount::NotANumber), "{text}");
        }
    }

    #[test]
    fn arithmetic_never_wraps() {
        assert_eq!(Micros::MAX.plus(Micros::ONE), Micros::MAX);
        assert_eq!(Micros::ONE.minus(Micros::MAX), Micros::ZERO);
        assert_eq!(ClickRate(1).per_click(Micros::LIMIT), Micros::MAX);
        assert_eq!(ClickRate(1).per_placement(Micros::ONE), Micros::ONE);
    }
}
