//! Text as it is compared, and its words.

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// A query or keyword after NFKC, case folding and collapsing white space. Accents count.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Text(String);

impl Text {
    pub fn new(raw: impl Into<String>) -> Self {
        let mut text = raw.into();
        if text.is_ascii() {
            text.make_ascii_lowercase();
        } else {
            // Folding can undo a composition, so compose again after it.
            text = text.nfkd().default_case_fold().nfkc().collect();
        }
        let mut after_space = true;
        let tidy = text.chars().all(|c| {
            let fits = !c.is_whitespace() || (c == ' ' && !after_space);
            after_space = c == ' ';
            fits
        });
        if !tidy || after_space {
            text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        }
        Self(text)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it has more than punctuation.
    pub fn has_words(&self) -> bool {
        words(&self.0).next().is_some()
    }
}

/// The words of normalized text, without the punctuation around them.
pub(crate) fn words(text: &str) -> impl Iterator<Item = &str> {
    const AROUND: &[char] =
        &[',', '.', ';', ':', '!', '?', '¡', '¿', '"', '“', '”', '(', ')', '[', ']'];
    text.split([' ', '、', '。', '「', '」', '・'])
        .map(|word| word.trim_matches(|c: char| !c.is_ascii_alphanumeric() && AROUND.contains(&c)))
        .filter(|word| !word.is_empty())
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
    whole.into_iter().chain(pieces.flat_map(words))
}

fn is_unspaced(c: char) -> bool {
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
        let cut = |text| words(text).flat_map(tokens).collect::<Vec<_>>();
        assert_eq!(cut("nike跑鞋,2026 (c++)!"), ["nike", "跑", "鞋", "2026", "c++"]);
        assert_eq!(cut("วิ่ง"), ["วิ่", "ง"]);
    }
}
