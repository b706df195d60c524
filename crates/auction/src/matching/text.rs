//! Text as it is compared, and its words.

use std::borrow::{Borrow, Cow};

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::punctuation;

/// A query or keyword as its words, with one space between them. Case, width, invisible characters
/// and punctuation do not count. Accents do.
///
/// A text with no words keeps its punctuation, so that it still equals itself and nothing else.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Text(String);

impl Text {
    pub fn new(raw: impl Into<String>) -> Self {
        let mut text = raw.into();
        text.make_ascii_lowercase();
        if is_plain(&text) {
            return Self(text);
        }
        let words = words_of(&text);
        Self(if words.is_empty() { folded(&text).into() } else { words })
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it has more than punctuation.
    pub fn has_words(&self) -> bool {
        is_plain(&self.0) || !words_of(&self.0).is_empty()
    }
}

impl Borrow<str> for Text {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// A text after NFKC, case folding and collapsing white space, with its punctuation.
///
/// Stored fingerprints of requests depend on this, so it must not change.
pub fn folded(text: &str) -> Cow<'_, str> {
    if is_plain(text) {
        return text.into();
    }
    let text = if text.is_ascii() { text.to_ascii_lowercase() } else { fold(text.chars()) };
    text.split_whitespace().collect::<Vec<_>>().join(" ").into()
}

fn fold(text: impl Iterator<Item = char>) -> String {
    // Folding can undo a composition, so compose again after it.
    text.nfkd().default_case_fold().nfkc().collect()
}

/// Whether it is words of small ASCII letters and digits, with one space between them, as most are.
fn is_plain(text: &str) -> bool {
    let mut after_space = true;
    text.bytes().all(|byte| {
        let fits = matches!(byte, b'a'..=b'z' | b'0'..=b'9') || (byte == b' ' && !after_space);
        after_space = byte == b' ';
        fits
    }) && !after_space
}

/// Its ASCII letters must be small ones.
fn words_of(text: &str) -> String {
    let chars = text.chars().filter_map(punctuation::unified);
    match text.is_ascii() {
        true => punctuation::words(chars),
        false => punctuation::words(fold(chars).chars().filter_map(punctuation::unified)),
    }
}

/// The words of a [`Text`].
pub(crate) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split_ascii_whitespace()
}

/// The units that a word is matched by: all of it, or each character in a script without spaces.
///
/// A dictionary would cut the same characters differently in a keyword and in a query, and the
/// keyword would then miss. Characters never do.
pub(crate) fn tokens(word: &str) -> impl Iterator<Item = &str> {
    // Most words are ASCII, and so one token.
    let (whole, mut rest) = if word.is_ascii() { (Some(word), "") } else { (None, word) };
    let pieces = std::iter::from_fn(move || {
        let mut chars = rest.char_indices();
        let alone = is_unspaced(chars.next()?.1);
        let next = chars.find(|&(_, c)| (alone || is_unspaced(c)) && !is_combining_mark(c));
        let (token, after) = rest.split_at(next.map_or(rest.len(), |(at, _)| at));
        rest = after;
        Some(token)
    });
    whole.into_iter().chain(pieces)
}

pub(super) fn is_unspaced(c: char) -> bool {
    matches!(c,
        '\u{0E00}'..='\u{0EFF}' // Thai, Lao
        | '\u{1000}'..='\u{109F}' // Myanmar
        | '\u{1780}'..='\u{17FF}' // Khmer
        | '\u{3005}'..='\u{3007}' | '\u{3040}'..='\u{30FF}' | '\u{31F0}'..='\u{31FF}' // Japanese
        | '\u{3400}'..='\u{9FFF}' | '\u{F900}'..='\u{FAFF}' | '\u{20000}'..='\u{3FFFF}' // Han
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_width_composition_and_spacing_do_not_count() {
        for (written, plain) in [
            ("ÜBER", "über"),
            ("cre\u{300}me", "crème"),
            ("Ｓｈｏｅｓ\u{3000}ＮＯＷ", "shoes now"),
            (" two\t\u{a0}words\r\n", "two words"),
            ("Straße", "strasse"),
            ("ΟΔΟΣ", "οδοσ"),
        ] {
            assert_eq!(Text::new(written).as_str(), plain);
        }
    }

    #[test]
    fn accents_count() {
        assert_ne!(Text::new("über"), Text::new("uber"));
    }

    #[test]
    fn scripts_without_spaces_are_cut_into_characters() {
        let cut =
            |text| Vec::from_iter(words(&Text::new(text).0).flat_map(tokens).map(String::from));
        assert_eq!(cut("nike跑鞋,2026 (c++)!"), ["nike", "跑", "鞋", "2026", "c++"]);
        assert_eq!(cut("วิ่ง"), ["วิ่", "ง"]);
    }

    #[test]
    fn punctuation_and_invisible_characters_do_not_count() {
        for (plain, spellings) in [
            (
                "kid's razor",
                &[
                    "Kid’s razor",
                    "kid‘s razor",
                    "kidʼs razor",
                    "kid´s razor",
                    "kid`s razor",
                    "kid＇s razor",
                ][..],
            ),
            (
                "bike hire",
                &[
                    "bike hire?",
                    "¿bike hire?",
                    "«bike hire»",
                    "„bike“ ‚hire‘",
                    "'bike' hire'",
                    "bike hire…",
                    "bike hire।",
                    "bike، hire؟",
                    "『bike』hire。",
                    "[bike] +hire",
                    "bike™ hire®",
                ],
            ),
            (
                "second hand",
                &[
                    "second-hand",
                    "second‑hand",
                    "second – hand",
                    "second/hand",
                    "second,hand",
                    "second_hand",
                    "second.hand",
                    "second+hand",
                    "second | hand",
                    "#second & *hand*",
                ],
            ),
            (
                "free",
                &[
                    "fr\u{200B}ee",
                    "\u{200F}free\u{202C}",
                    "fr\u{AD}ee",
                    "\u{FEFF}free\u{FE0F}",
                    "fre\u{2060}e\u{7}",
                ],
            ),
            ("crème", &["cre\u{200D}\u{300}me"]),
            ("free 🚲", &["free🚲!"]),
            ("c++ c# 3.5", &["C++, C#; 3.5.", "(c++)/c♯-3.5"]),
            ("iphone 15", &["iphone+15"]),
            ("black white", &["black&white", "black & white"]),
            ("d occasion", &["d’occasion"]),
            ("ücretsiz", &["ÜCRETSİZ"]),
            ("مجاني", &["مجـاني"]),
            ("անվճար", &["անվճա՞ր"]),
            ("1 2", &["½", "1/2", "1. 2"]),
        ] {
            for written in spellings {
                assert_eq!(Text::new(*written).as_str(), plain, "{written:?}");
            }
        }
    }

    #[test]
    fn marks_that_are_part_of_a_word_stay() {
        for text in [
            "c++", "c++11", "c#", "学c#", "3.5", "1,000", "at&t", "disney+", "$5", "o'neill", "!!!",
        ] {
            assert_eq!(Text::new(text).as_str(), text);
        }
        assert!(!Text::new("!!! –").has_words());
    }

    proptest::proptest! {
        #![proptest_config(proptest::prelude::ProptestConfig::with_cases(3000))]

        /// Plans and logs hold normalized queries, which are normalized again.
        #[test]
        fn normalizing_twice_changes_nothing(raw in "[ac1 .,'+#&’´\u{301}\u{200B}跑-]{0,7}|(?s).{0,6}") {
            let text = Text::new(raw);
            assert_eq!(Text::new(text.as_str()), text);
            assert!(!text.as_str().contains('\n'));
        }
    }
}
