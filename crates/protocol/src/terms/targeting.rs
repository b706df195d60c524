//! Which requests a bidder takes part in, by their labels.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::limits;

/// It is written as `country:de country:at -device:tv`, with quotes around a label that has a space.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Targeting(Arc<Labels>);

/// Both lists are sorted.
#[derive(Debug, Default, PartialEq, Eq)]
struct Labels {
    wanted: Vec<String>,
    /// How many keys those have.
    keys: usize,
    unwanted: Vec<String>,
}

fn key_of(label: &str) -> &str {
    label.split_once(':').map_or("", |it| it.0)
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || matches!(c, ',' | ';')
}

impl Targeting {
    /// Takes a request's labels, sorted and one to a line.
    pub fn admits(&self, labels: &str) -> bool {
        let Labels { wanted, keys, unwanted } = &*self.0;
        let has = |list: &[String], label: &str| {
            list.binary_search_by(|it| it.as_str().cmp(label)).is_ok()
        };
        let (mut met, mut last) = (0, "");
        for label in labels.lines() {
            if has(unwanted, label) {
                return false;
            }
            if key_of(label) != last && has(wanted, label) {
                (met, last) = (met + 1, key_of(label));
            }
        }
        met == *keys
    }
}

impl FromStr for Targeting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.matches('"').count() % 2 == 1 {
            return Err("has a quote that does not close".into());
        }
        let (mut labels, mut is_quoted) = (Labels::default(), false);
        let words = text.split(|c| {
            is_quoted ^= c == '"';
            !is_quoted && is_separator(c)
        });
        for (count, word) in words.filter(|it| !it.is_empty()).enumerate() {
            if count == limits::TARGETING_LABELS {
                return Err(format!("has more than {count} labels"));
            }
            let word = word.replace('"', "");
            let (list, label) = match word.strip_prefix(['-', '−', '–']) {
                Some(label) => (&mut labels.unwanted, label),
                None => (&mut labels.wanted, &*word),
            };
            let label = limits::label(label).map_err(|cause| format!("is not valid: {cause}"))?;
            let is_whole =
                label.split_once(':').is_some_and(|it| !it.0.is_empty() && !it.1.is_empty());
            // Folding can make a sign or a quote, which would read back as something else.
            if !is_whole || label.starts_with(['-', '−', '–']) || label.contains('"') {
                return Err(format!(
                    "has {label:?}, which is not a label such as country:de; put quotes around one with a space"
                ));
            }
            list.push(label.into());
        }
        for list in [&mut labels.wanted, &mut labels.unwanted] {
            list.sort_unstable();
            list.dedup();
        }
        labels.keys = labels.wanted.chunk_by(|a, b| key_of(a) == key_of(b)).count();
        (labels != Labels::default()).then(|| Self(labels.into())).ok_or("has no labels".into())
    }
}

impl fmt::Display for Targeting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let signed = self
            .0
            .wanted
            .iter()
            .map(|it| ("", it))
            .chain(self.0.unwanted.iter().map(|it| ("-", it)));
        let words = signed.map(|(sign, label)| match label.contains(is_separator) {
            true => format!("{sign}\"{label}\""),
            false => format!("{sign}{label}"),
        });
        f.write_str(&words.collect::<Vec<_>>().join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_needs_one_of_its_values_and_an_unwanted_label_keeps_out() {
        let targeting: Targeting =
            "Country:DE, country:at -device:tv aisle:\"hiking boots\"".parse().unwrap();
        assert_eq!(
            targeting.to_string(),
            "\"aisle:hiking boots\" country:at country:de -device:tv"
        );
        assert_eq!(targeting.to_string().parse(), Ok(targeting.clone()));
        for (labels, admits) in [
            ("aisle:hiking boots\ncountry:de\n", true),
            ("country:at\ncountry:de\n", false),
            ("aisle:hiking boots\ncountry:de\ndevice:tv\n", false),
            ("", false),
        ] {
            assert_eq!(targeting.admits(labels), admits, "{labels}");
        }
        assert!("-device:tv".parse::<Targeting>().unwrap().admits(""));
        assert!(["de", "country:", "a:\"b", " "].iter().all(|it| it.parse::<Targeting>().is_err()));
    }
}
