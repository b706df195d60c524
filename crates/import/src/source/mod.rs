//! From a file's bytes to rows of text, whatever it was saved as. Its name is never consulted.

mod code_page;
mod decode;
mod delimited;
mod lines;
mod row;
mod workbook;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

pub(crate) use code_page::Guess;
pub(crate) use delimited::{Delimited, cut_lines, separators};
pub(crate) use lines::Lines;
pub(crate) use row::{Row, trimmed};
pub(crate) use workbook::Sheet;

use crate::error::{Error, Place, quoted};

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
    let mut start = Vec::new();
    input.by_ref().take(256).read_to_end(&mut start).map_err(unreadable)?;
    let source = match start[..] {
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            input.read_to_end(&mut start).map_err(unreadable)?;
            Source::Workbook(workbook::sheets(&start, &file)?)
        }
        [0x1F, 0x8B, ..] | [0x28, 0xB5, 0x2F, 0xFD, ..] | [0xFD, b'7', b'z', b'X', ..] => {
            return Err(file.error("the file is compressed; unpack it, or pipe it in and pass -"));
        }
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err(file.error("the file is UTF-32; save it as UTF-8"));
        }
        _ => {
            let text = decode::Decoded::new(start, input, encoding.transpose()?);
            Source::Text(Box::new(Lines::new(text, file.clone())))
        }
    };
    Ok((file, source))
}

fn unreadable(file: &Place, cause: &io::Error) -> Error {
    file.error(format!("cannot be read: {cause}"))
}
