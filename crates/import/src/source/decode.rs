//! Turns a text into UTF-8, a chunk at a time.

use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::code_page::{self, Detection, Guess};

const CHUNK_BYTES: usize = 64 << 10;
/// How much text an encoding is guessed from.
const SAMPLE_BYTES: u64 = 1 << 20;
/// Stands for bytes that mean nothing in the encoding. No UTF-8 has it, so only its line fails.
const MALFORMED: u8 = 0xFF;

pub(super) struct Decoded {
    input: Box<dyn Read + Send>,
    raw: Vec<u8>,
    /// Absent while all has been ASCII, which says nothing about what follows.
    decoder: Option<Decoder>,
    pub guess: Option<Guess>,
    doubt: Option<String>,
}

impl Decoded {
    /// `start` is what has already been read of `input`.
    pub fn new(
        start: Vec<u8>,
        input: Box<dyn Read + Send>,
        named: Option<&'static Encoding>,
    ) -> Self {
        let marked = Encoding::for_bom(&start).map(|(encoding, _)| encoding);
        let encoding = marked.or(named).or_else(|| unmarked_utf16(&start));
        Self {
            input,
            raw: start,
            decoder: encoding.map(Encoding::new_decoder),
            guess: None,
            doubt: None,
        }
    }

    /// What to say of a line that did not decode.
    pub fn complaint(&self) -> String {
        let encoding = self.decoder.as_ref().map_or(UTF_8, Decoder::encoding).name();
        match &self.doubt {
            Some(readings) => format!(
                "the file is not UTF-8, and could say {readings}; pass --encoding, or save it as \
                 UTF-8"
            ),
            None => format!(
                "the line has bytes that are not {encoding}; retype it, or pass --encoding if the \
                 whole file is in another encoding"
            ),
        }
    }

    /// Appends the next chunk, and says whether more may follow. Not to be called once none does.
    pub fn append_to(&mut self, out: &mut Vec<u8>) -> io::Result<bool> {
        if self.raw.is_empty() {
            self.read_chunk()?;
        }
        let last = self.raw.is_empty();
        if self.decoder.is_none() && !self.raw.is_ascii() {
            self.decoder = Some(self.detect()?.new_decoder_without_bom_handling());
        }
        match &mut self.decoder {
            Some(decoder) => decode(decoder, &self.raw, last, out),
            None => out.extend_from_slice(&self.raw),
        }
        self.raw.clear();
        Ok(!last)
    }

    fn read_chunk(&mut self) -> io::Result<()> {
        self.raw.resize(CHUNK_BYTES, 0);
        let count = loop {
            match self.input.read(&mut self.raw) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => break result?,
            }
        };
        self.raw.truncate(count);
        Ok(())
    }

    fn detect(&mut self) -> io::Result<&'static Encoding> {
        self.input.by_ref().take(SAMPLE_BYTES).read_to_end(&mut self.raw)?;
        Ok(match code_page::detect(&self.raw) {
            Detection::Utf8 => UTF_8,
            Detection::Likely(guess) => self.guess.insert(guess).encoding,
            // Read as UTF-8, just the lines in doubt fail.
            Detection::Doubtful(readings) => {
                self.doubt = Some(readings);
                UTF_8
            }
        })
    }
}

/// UTF-16 with no byte-order mark shows in the zero half of each ASCII character.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |from| start.iter().skip(from).step_by(2).filter(|byte| **byte == 0).count();
    let stands_out = |many: usize, few: usize| many * 16 > start.len() && many > few * 4 + 1;
    let (even, odd) = (zeros(0), zeros(1));
    stands_out(odd, even).then_some(UTF_16LE).or(stands_out(even, odd).then_some(UTF_16BE))
}

fn decode(decoder: &mut Decoder, mut raw: &[u8], last: bool, out: &mut Vec<u8>) {
    let mut piece = [0; 8 << 10];
    loop {
        let (result, read, written) =
            decoder.decode_to_utf8_without_replacement(raw, &mut piece, last);
        out.extend_from_slice(&piece[..written]);
        raw = &raw[read..];
        match result {
            DecoderResult::InputEmpty => return,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => out.push(MALFORMED),
        }
    }
}
