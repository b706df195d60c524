//! Guesses the encoding of a text that does not name it.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, WINDOWS_1252};

use crate::error::quoted;

/// Fewer different words than this cannot tell one alphabet's code page from another's.
const SURE_WORDS: usize = 5;

/// An encoding that neither the file nor the user named.
pub(crate) struct Guess {
    pub encoding: &'static Encoding,
    /// The first words that depend on it.
    pub sample: String,
}

pub(super) enum Detection {
    Utf8,
    Likely(Guess),
    /// The readings, for a message.
    Doubtful(String),
}

pub(super) fn detect(bytes: &[u8]) -> Detection {
    let (mut valid, mut invalid) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        valid += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        invalid += usize::from(!chunk.invalid().is_empty());
    }
    // UTF-8 with stray bytes is still UTF-8: a code page would garble all of its good text.
    if valid >= invalid {
        return Detection::Utf8;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    // The detector takes a pound sign for a Polish letter, so amounts are kept from it.
    let is_sign = |at: usize| {
        bytes[at] == 0xA3
            && bytes.get(at + 1).is_some_and(u8::is_ascii_digit)
            && at.checked_sub(1).is_none_or(|before| bytes[before].is_ascii())
    };
    let letters: Vec<_> = (0..bytes.len()).filter(|at| !is_sign(*at)).map(|at| bytes[at]).collect();
    detector.feed(&letters, false);
    let encoding = detector.guess(None, Utf8Detection::Deny);
    // Other scripts' code pages form UTF-8 by chance. Western text all but never does.
    if encoding == WINDOWS_1252 && valid > 0 {
        return Detection::Utf8;
    }
    let (likely, western) = (first_words(bytes, encoding), first_words(bytes, WINDOWS_1252));
    let reading = |words: &[String], encoding: &'static Encoding| {
        format!("{} in {}", quoted(&words.join(" ")), encoding.name())
    };
    if likely.iter().any(|word| word.contains(char::is_control)) {
        // The detector does not know the code pages of DOS and old Macs.
        Detection::Doubtful(format!(
            "{}, or something else in macintosh",
            reading(&likely, encoding)
        ))
    } else if encoding.is_single_byte() && likely.len() < SURE_WORDS && likely != western {
        let (likely, western) = (reading(&likely, encoding), reading(&western, WINDOWS_1252));
        Detection::Doubtful(format!("{western} or {likely}"))
    } else {
        Detection::Likely(Guess { encoding, sample: likely.join(" ") })
    }
}

/// The first few different words that are not ASCII.
fn first_words(bytes: &[u8], encoding: &'static Encoding) -> Vec<String> {
    let text = encoding.decode_without_bom_handling(bytes).0;
    let mut words = Vec::new();
    for word in text.split(|c: char| c.is_ascii() && !c.is_ascii_alphabetic()) {
        if !word.is_ascii() && words.len() < SURE_WORDS && words.iter().all(|seen| seen != word) {
            words.push(word.to_owned());
        }
    }
    words
}
