//! Currency signs and codes. Allot converts nothing, so all that it reads must be in one currency.

use crate::error::{Error, Place};

/// Each code with the signs that stand for it.
#[rustfmt::skip]
const CURRENCIES: &[&[&str]] = &[
    &["USD", "$", "US$"], &["EUR", "€"], &["GBP", "£"], &["JPY", "¥", "円"], &["INR", "₹", "Rs"],
    &["CNY", "¥", "元", "RMB", "CN¥"], &["CAD", "$", "CA$", "C$"], &["AUD", "$", "A$", "AU$"],
    &["NZD", "$", "NZ$"], &["MXN", "$", "MX$"], &["SGD", "$", "S$"], &["HKD", "$", "HK$"],
    &["TWD", "$", "NT$"], &["ARS", "$"], &["CLP", "$"], &["COP", "$"], &["BRL", "R$"],
    &["CHF", "Fr"], &["SEK", "kr"], &["NOK", "kr"], &["DKK", "kr"], &["PLN", "zł"], &["CZK", "Kč"],
    &["HUF", "Ft"], &["RON", "lei"], &["TRY", "₺", "TL"], &["RUB", "₽", "руб"], &["UAH", "₴", "грн"],
    &["KRW", "₩", "원"], &["THB", "฿"], &["VND", "₫"], &["IDR", "Rp"], &["MYR", "RM"], &["PHP", "₱"],
    &["ILS", "₪"], &["NGN", "₦"], &["PKR", "Rs"], &["ZAR", "R"], &["AED"], &["SAR"], &["EGP"],
];

/// Takes a sign or code off either end of an amount.
pub(crate) fn split_currency(text: &str) -> (&str, Option<&'static str>) {
    let is_outside = |c: char| !c.is_ascii_digit();
    let before = text.len() - text.trim_start_matches(is_outside).len();
    let after = text.trim_end_matches(is_outside).len();
    let dash = [",-", ".-", ",–", ".–"].into_iter().find(|it| text[after..].starts_with(it));
    let after = after + dash.map_or(0, str::len);
    // The point of `$.50` belongs to the number, and that of `Rs. 50` to the sign.
    let bare_point =
        text[..before].strip_suffix('.').is_some_and(|it| !it.ends_with(char::is_alphabetic));
    let before = before - usize::from(bare_point && before < text.len());
    if let Some(currency) = known(&text[..before]) {
        (&text[before..], Some(currency))
    } else if let Some(currency) = known(&text[after..]) {
        (&text[..after], Some(currency))
    } else {
        (text, None)
    }
}

fn known(mark: &str) -> Option<&'static str> {
    let mark = mark.trim();
    let word = mark.strip_suffix('.').filter(|word| word.ends_with(char::is_alphabetic));
    let mark = Some(word.unwrap_or(mark)).filter(|mark| !mark.is_empty())?;
    CURRENCIES.iter().copied().flatten().copied().find(|it| it.eq_ignore_ascii_case(mark))
}

/// The signs and codes that the files have used so far.
#[derive(Default)]
pub(crate) struct Currencies(Vec<(String, Place)>);

impl Currencies {
    pub fn admit(&mut self, mark: &str, place: &Place) -> Result<(), Error> {
        if self.0.iter().any(|(seen, _)| seen.eq_ignore_ascii_case(mark)) {
            return Ok(());
        }
        let mark = known(mark).unwrap_or(mark);
        let agrees = |seen| CURRENCIES.iter().any(|it| it.contains(&seen) && it.contains(&mark));
        if let Some((other, there)) = self.0.iter().find(|(seen, _)| !agrees(seen.as_str())) {
            return Err(place.error(format!(
                "currency {mark:?} differs from {other:?} at {there}; convert all amounts to one \
                 currency"
            )));
        }
        if self.0.iter().all(|(seen, _)| seen != mark) {
            self.0.push((mark.into(), place.clone()));
        }
        Ok(())
    }
}
