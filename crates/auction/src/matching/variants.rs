//! Close variants: the forms of a word that count as the same.

use std::borrow::Cow;

pub use frostem::Algorithm as Language;
use frostem::Stemmer;
use unicode_normalization::UnicodeNormalization;

use super::text::words;

/// No word of any language is longer, and stemming one could take long.
const LONGEST_STEMMED_BYTES: usize = 96;

/// By default, a word matches only itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CloseVariants {
    /// Words with the same Snowball stem in this language match.
    pub language: Option<Language>,
    pub ignore_accents: bool,
}

impl CloseVariants {
    pub const NONE: Self = Self { language: None, ignore_accents: false };

    /// What a normalized text has in common with all its close variants, word for word.
    pub(crate) fn reduce(self, text: &str) -> Cow<'_, str> {
        if self == Self::NONE {
            return text.into();
        }
        let (stemmer, mut reduced) =
            (self.language.map(Stemmer::new), String::with_capacity(text.len()));
        for word in words(text) {
            // Accents go first, so that words which differ only in them always get one stem.
            let mut form = if self.ignore_accents { without_accents(word) } else { word.into() };
            let is_word = form.len() <= LONGEST_STEMMED_BYTES && !form.contains(char::is_numeric);
            if let Some(stemmer) = stemmer.as_ref().filter(|_| is_word) {
                form = self.stem(stemmer, &form).into();
            }
            reduced.push_str(if form.is_empty() { word } else { &form });
            reduced.push(' ');
        }
        reduced.pop();
        reduced.into()
    }

    /// The stemmers know some common endings only with their accents.
    fn stem(self, stemmer: &Stemmer, word: &str) -> String {
        match (self.language.filter(|_| self.ignore_accents), word.strip_suffix("cion")) {
            (Some(Language::Spanish), Some(start)) => {
                without_accents(&stemmer.stem(&format!("{start}ción"))).into()
            }
            (Some(Language::French), _) => stemmer.stem(&stemmer.stem(word)).into(),
            _ => stemmer.stem(word).into(),
        }
    }
}

/// Leaves the marks of scripts such as Japanese, Thai and Devanagari, which make other letters.
fn without_accents(word: &str) -> Cow<'_, str> {
    if word.is_ascii() {
        return word.into();
    }
    let bare = word.nfd().filter_map(|c| match c {
        // The breve of й makes another letter.
        '\u{306}' if word.contains('й') => Some(c),
        // Latin, Greek and Cyrillic accents, and Hebrew and Arabic vowel points.
        '\u{300}'..='\u{36F}' | '\u{591}'..='\u{5C7}' | '\u{64B}'..='\u{65F}' => None,
        'ø' => Some('o'),
        'ł' => Some('l'),
        'đ' => Some('d'),
        'ı' => Some('i'),
        _ => Some(c),
    });
    bare.nfc().collect::<String>().into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Language::*;
    use super::*;
    use crate::Text;

    #[test]
    fn forms_of_a_word_are_alike_only_as_far_as_the_setting_says() {
        for (language, ignore_accents, one, other, are_alike) in [
            (None, false, "shoe", "shoes", false),
            (Some(English), false, "running shoe", "running shoes", true),
            (Some(English), false, "kid's", "kids", true),
            (Some(English), false, "café", "cafe", false),
            (Some(English), true, "cafés", "cafe", true),
            (Some(English), false, "c++", "c", false),
            (Some(English), false, "ps4s", "ps4", false),
            (Some(German), false, "rote schuhe", "roter schuh", true),
            (Some(Russian), false, "книги", "книга", true),
            (None, true, "łódź crème", "lodz creme", true),
            (Some(Spanish), true, "informacion", "informaciones", true),
            (Some(Spanish), true, "organización", "organizaciones", true),
            (Some(Russian), true, "красный", "красная", true),
            (Some(French), true, "évaluée", "évalué", true),
            (None, true, "shoe", "shoes", false),
            (None, true, "パン", "ハン", false),
        ] {
            let variants = CloseVariants { language, ignore_accents };
            assert_eq!(variants.reduce(one) == variants.reduce(other), are_alike, "{one}");
        }
    }

    #[test]
    fn a_greek_word_whose_ending_is_replaced_has_a_stem() {
        for ignore_accents in [false, true] {
            let variants = CloseVariants { language: Some(Greek), ignore_accents };
            assert_eq!(variants.reduce("αντίθετε"), variants.reduce("αντιθετε"));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(1000))]

        #[test]
        fn every_language_keeps_the_number_of_words(
            raw in "[a-zçğıöşüé' ]{0,12}|[ا-ي]{0,9}|[α-ωά-ί]{0,9}|[а-я]{0,9}|[அ-்]{0,9}|.{0,9}",
            ignore_accents: bool,
        ) {
            let text = Text::new(raw);
            for language in [Arabic, Danish, DutchPorter, English, Finnish, French, German, Greek, Hungarian, Italian, Norwegian, Portuguese, Romanian, Russian, Spanish, Swedish, Tamil, Turkish] {
                let reduced = CloseVariants { language: Some(language), ignore_accents }.reduce(text.as_str());
                prop_assert_eq!(words(&reduced).count(), words(text.as_str()).count());
            }
        }
    }
}
