//! From a file's bytes to rows of text, whatever it was saved as. Its name is never consulted.

mod code_page;
mod decode;
mod delimited;
mod formats;
mod lines;
mod row;
mod workbook;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use flate2::read::MultiGzDecoder;

pub(crate) use code_page::Guess;
pub(crate) use delimited::{Delimited, cut_lines, separators};
pub(crate) use lines::{Line, Lines};
pub(crate) use row::{Row, trimmed};
pub(crate) use workbook::Sheet;

use crate::error::{Error, Place, quoted};

/// A workbook is read whole.
const WORKBOOK_BYTES: u64 = 1 << 30;

pub(crate) enum Source {
    Text(Box<Lines>),
    Workbook(Vec<Sheet>),
}

/// Opens a file, or standard input for `-`, and says what to call it in messages.
pub(crate) fn open(path: &Path, encoding: Option<&str>) -> Result<(Place, Source), Error> {
    let piped = path.as_os_str() == "-";
    let file = Place::file(&if piped { "standard input".into() } else { path.to_string_lossy() });
    let unreadable = |cause| unreadable(&file, &cause);
    let encoding = encoding.map(|label| {
        encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
            let label = quoted(label);
            file.error(format!("--encoding {label} is not known; try utf-8, windows-1252 or gbk"))
        })
    });
    let mut input: Box<dyn Read + Send> =
        if piped { Box::new(io::stdin()) } else { Box::new(File::open(path).map_err(unreadable)?) };
    let mut start = start_of(&mut input).map_err(unreadable)?;
    if start.starts_with(&[0x1F, 0x8B]) {
        input = Box::new(MultiGzDecoder::new(io::Cursor::new(start).chain(input)));
        start = start_of(&mut input).map_err(unreadable)?;
    }
    if let Some((format, advice)) = formats::unread(&start) {
        return Err(file.error(format!("the file is {format}, which is not read; {advice}")));
    }
    let source = match start[..] {
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            input.take(WORKBOOK_BYTES + 1).read_to_end(&mut start).map_err(unreadable)?;
            if start.len() as u64 > WORKBOOK_BYTES {
                return Err(file.error("the workbook is larger than 1 GiB; save it as CSV"));
            }
            Source::Workbook(workbook::sheets(&start, &file)?)
        }
        _ => {
            let text = decode::Decoded::new(start, input, encoding.transpose()?);
            Source::Text(Box::new(Lines::new(text, file.clone())))
        }
    };
    Ok((file, source))
}

/// Enough to tell a format by.
fn start_of(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    input.take(256).read_to_end(&mut start).map(|_| start)
}

fn unreadable(file: &Place, cause: &io::Error) -> Error {
    file.error(format!("cannot be read: {cause}"))
}
