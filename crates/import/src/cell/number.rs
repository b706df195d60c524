//! Amounts with decimal commas, thousands marks and exponents. Only digits are moved: no floats.

use allot_auction::{BadAmount, Micros};

use crate::Decimal;

/// Reads an amount with no currency sign.
///
/// `forced` is the user's word on the decimal mark. Without it, `usual` is asked for the file's
/// habit, but only if the text has two readings.
pub(crate) fn amount(
    text: &str,
    forced: Option<Decimal>,
    usual: impl FnOnce() -> Option<Decimal>,
) -> Result<Micros, String> {
    if text.strip_prefix(['-', '−', '(']).is_some_and(|it| it.contains(|c: char| c.is_numeric()))
    {
        return Err(format!("{}; write zero or more", BadAmount::Negative));
    }
    let digits = match (Digits::read(text, Decimal::Point), Digits::read(text, Decimal::Comma)) {
        (None, None) => return Err(BadAmount::NotANumber.to_string()),
        (Some(point), Some(comma)) if point == comma => point,
        (Some(point), Some(comma)) => match forced.or_else(usual) {
            Some(Decimal::Point) => point,
            Some(Decimal::Comma) => comma,
            None => {
                let (small, large) =
                    if text.contains(',') { (comma, point) } else { (point, comma) };
                return Err(format!(
                    "could mean {}.{} or {}; pass --decimal comma or --decimal point",
                    small.whole, small.fraction, large.whole
                ));
            }
        },
        (Some(point), None) if forced != Some(Decimal::Comma) => point,
        (None, Some(comma)) if forced != Some(Decimal::Point) => comma,
        _ => return Err("does not have the decimal mark that --decimal names".into()),
    };
    if digits.fraction.trim_end_matches('0').len() > 6 && !digits.is_float_artefact() {
        return Err(format!("{}; round it", BadAmount::TooPrecise));
    }
    digits.micros()
}

/// Reads a whole number. Nobody gives one three decimal places, so `1.000` is a thousand.
pub(crate) fn whole_number(text: &str) -> Option<u64> {
    const MILLION: i64 = 1_000_000;
    let readings = [Decimal::Point, Decimal::Comma].map(|it| amount(text, Some(it), || None));
    let whole = readings.into_iter().flatten().map(Micros::get).filter(|it| it % MILLION == 0);
    whole.max().map(|micros| (micros / MILLION) as u64)
}

/// Reads what a sheet stored as a number, to the nearest micro.
pub(crate) fn stored_amount(text: &str) -> Result<Micros, String> {
    Digits::read(text, Decimal::Point)
        .map_or_else(|| amount(text, Some(Decimal::Point), || None), |digits| digits.micros())
}

/// The decimal mark that an amount gives away, if it has only one reading.
pub(crate) fn decimal_shown(text: &str) -> Option<Decimal> {
    match (Digits::read(text, Decimal::Point), Digits::read(text, Decimal::Comma)) {
        (Some(_), None) => Some(Decimal::Point),
        (None, Some(_)) => Some(Decimal::Comma),
        _ => None,
    }
}

/// The digits on each side of the decimal mark.
#[derive(PartialEq, Eq)]
pub(super) struct Digits {
    whole: String,
    fraction: String,
}

impl Digits {
    pub fn read(text: &str, decimal: Decimal) -> Option<Self> {
        let (mark, thousands) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
        let text = text.strip_prefix('+').unwrap_or(text);
        let (text, exponent) = match text.split_once(['e', 'E']) {
            Some((text, _)) if text.contains(thousands) => return None,
            Some((text, exponent)) => (text, exponent.parse().ok()?),
            None => (text, 0),
        };
        let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
        // Prices in Germany and Switzerland end in a dash where there are no cents.
        let fraction = if matches!(fraction, "-" | "–") { "" } else { fraction };
        if !is_digits(fraction) || whole.len() + fraction.len() == 0 {
            return None;
        }
        let whole = if is_digits(whole) { whole.into() } else { ungrouped(whole, thousands)? };
        Some(Self { whole, fraction: fraction.into() }.shifted(exponent))
    }

    /// Multiplies by a power of ten.
    pub fn shifted(mut self, exponent: i8) -> Self {
        let places = usize::from(exponent.unsigned_abs());
        if exponent > 0 {
            self.fraction = format!("{:0<places$}", self.fraction);
            self.whole.extend(self.fraction.drain(..places));
        } else if exponent < 0 {
            self.whole = format!("{:0>places$}", self.whole);
            self.fraction.insert_str(0, &self.whole.split_off(self.whole.len() - places));
        }
        self
    }

    pub fn is_zero(&self) -> bool {
        self.whole.bytes().chain(self.fraction.bytes()).all(|digit| digit == b'0')
    }

    /// The nearest number of millionths, unless it overflows.
    pub fn millionths(&self) -> Option<i64> {
        let mut fraction = self.fraction.bytes().chain(std::iter::repeat(b'0'));
        let mut digits = self.whole.bytes().chain(fraction.by_ref().take(6));
        let kept = digits.try_fold(0_i64, |sum, digit| {
            sum.checked_mul(10)?.checked_add(i64::from(digit - b'0'))
        })?;
        kept.checked_add(i64::from(fraction.next() >= Some(b'5')))
    }

    fn micros(&self) -> Result<Micros, String> {
        let micros = self.millionths().ok_or(BadAmount::TooLarge).and_then(Micros::new);
        micros.map_err(|cause| cause.to_string())
    }

    /// As in 2.1299999999999999: all the digits of a float, and a hair from a whole micro.
    fn is_float_artefact(&self) -> bool {
        self.whole.len() + self.fraction.len() >= 15
            && matches!(self.fraction.get(6..8), Some("00" | "99"))
    }
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Takes the marks out of `1,234,567`, or of India's `12,34,567`, if they stand where they should.
fn ungrouped(whole: &str, thousands: char) -> Option<String> {
    let groups: Vec<_> = whole.split([thousands, ' ', '\'', '’']).collect();
    let [first, middle @ .., last] = &groups[..] else { return None };
    let all_have = |digits| middle.iter().all(|group| group.len() == digits);
    let fits = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && (all_have(3) || all_have(2))
        && last.len() == 3;
    Some(groups.concat()).filter(|digits| fits && is_digits(digits))
}
