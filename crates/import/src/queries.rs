//! Query logs.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use crate::error::{Error, Place};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub text: String,
    pub line: u64,
    /// Seconds since 1970, if the log has a time column.
    pub time: Option<i64>,
}

pub struct Queries {
    lines: io::Lines<BufReader<Box<dyn Read + Send>>>,
    place: Place,
}

impl Queries {
    /// `-` is standard input.
    pub fn open(path: &Path, encoding: Option<&str>) -> Result<Self, Error> {
        let place = Place::file(&path.to_string_lossy());
        let bytes: Box<dyn Read + Send> = match path.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => Box::new(std::fs::File::open(path).map_err(|e| place.error(e.to_string()))?),
        };
        let encoding = encoding.and_then(|it| encoding_rs::Encoding::for_label(it.as_bytes()));
        let text = encoding_rs_io::DecodeReaderBytesBuilder::new().encoding(encoding).build(bytes);
        Ok(Self { lines: BufReader::new(Box::new(text) as Box<dyn Read + Send>).lines(), place })
    }
}

impl Iterator for Queries {
    type Item = Result<Query, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            self.place.line += 1;
            match self.lines.next()? {
                Ok(text) if text.trim().is_empty() => {}
                Ok(text) => return Some(Ok(Query { text, line: self.place.line, time: None })),
                Err(cause) => return Some(Err(self.place.error(cause.to_string()))),
            }
        }
    }
}
