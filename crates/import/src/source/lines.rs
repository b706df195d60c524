//! Numbered lines of a text, with any line ends, in bounded memory.

use std::collections::VecDeque;

use super::decode::Decoded;
use super::{Guess, trimmed, unreadable};
use crate::error::{Error, Place};

/// The longest line or row. The rest of a longer line is dropped as it is read.
pub(super) const LINE_BYTES: usize = 1 << 20;

/// A line that was read ahead: its number and its text.
pub(crate) type Line = (u64, Result<String, Error>);

pub(crate) struct Lines {
    text: Decoded,
    pub file: Place,
    buffer: Vec<u8>,
    /// Where in the buffer the next line starts.
    start: usize,
    number: u64,
    after_cr: bool,
    ended: bool,
    ahead: VecDeque<Line>,
}

impl Lines {
    pub(super) fn new(text: Decoded, file: Place) -> Self {
        let (buffer, ahead) = Default::default();
        Self { text, file, buffer, start: 0, number: 0, after_cr: false, ended: false, ahead }
    }

    pub fn guess(&self) -> Option<&Guess> {
        self.text.guess.as_ref()
    }

    /// The lines up to the `count`th that is not blank. They are still to come from `next`.
    pub fn peek(&mut self, count: usize) -> Vec<Line> {
        let is_blank = |line: &Line| line.1.as_ref().is_ok_and(|text| trimmed(text).is_empty());
        let mut filled = self.ahead.iter().filter(|line| !is_blank(line)).count();
        while filled < count {
            let Some(line) = self.read() else { break };
            filled += usize::from(!is_blank(&line));
            // One blank line stands for a run of them, which could be of any length.
            if !(is_blank(&line) && self.ahead.back().is_some_and(is_blank)) {
                self.ahead.push_back(line);
            }
        }
        self.ahead.iter().filter(|line| !is_blank(line)).cloned().collect()
    }

    /// Drops the lines that were peeked at, up to and including line `number`.
    pub fn skip_through(&mut self, number: u64) {
        self.ahead.retain(|line| line.0 > number);
    }

    /// Makes lines that `next` gave come again.
    pub(super) fn put_back(&mut self, lines: Vec<Line>) {
        lines.into_iter().rev().for_each(|line| self.ahead.push_front(line));
    }

    fn read(&mut self) -> Option<Line> {
        let mut too_long = false;
        let end = loop {
            let rest = &self.buffer[self.start..];
            if !rest.is_empty() && std::mem::take(&mut self.after_cr) && rest[0] == b'\n' {
                self.start += 1;
            } else if let Some(at) = memchr::memchr2(b'\n', b'\r', rest) {
                self.after_cr = rest[at] == b'\r';
                break self.start + at;
            } else if self.ended {
                if rest.is_empty() && !too_long {
                    return None;
                }
                break self.buffer.len();
            } else {
                too_long |= rest.len() > LINE_BYTES;
                if let Err(error) = self.refill(too_long) {
                    return Some((self.number + 1, Err(error)));
                }
            }
        };
        let bytes = &self.buffer[self.start..end];
        self.start = self.buffer.len().min(end + 1);
        self.number += 1;
        let text = match std::str::from_utf8(bytes) {
            _ if too_long => Err(format!("the line is longer than {LINE_BYTES} bytes")),
            Ok(text) => Ok(text.to_owned()),
            Err(_) => Err(self.text.complaint()),
        };
        Some((self.number, text.map_err(|cause| self.file.at(self.number).error(cause))))
    }

    fn refill(&mut self, drop_line: bool) -> Result<(), Error> {
        self.buffer.drain(..if drop_line { self.buffer.len() } else { self.start });
        self.start = 0;
        let more = self.text.append_to(&mut self.buffer);
        self.ended = !matches!(more, Ok(true));
        more.map(drop).map_err(|cause| {
            self.buffer.clear();
            unreadable(&self.file, &cause)
        })
    }
}

impl Iterator for Lines {
    type Item = Line;

    fn next(&mut self) -> Option<Line> {
        self.ahead.pop_front().or_else(|| self.read())
    }
}
