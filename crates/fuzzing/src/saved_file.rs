//! Saves bytes as a file. Checksums would stop nearly every change to an archive at the door, so the
//! bytes can also be packed here.

use std::io::{Cursor, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use tempfile::NamedTempFile;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

const ENCODINGS: [&str; 7] =
    ["utf-8", "utf-16le", "utf-16be", "windows-1252", "gbk", "shift_jis", "iso-2022-jp"];

/// What `--encoding` is given, if anything.
pub fn encoding(choice: u8) -> Option<String> {
    ENCODINGS.get(usize::from(choice).checked_sub(1)?).map(|label| (*label).into())
}

/// Most values of `form` save the bytes as they are.
pub fn save(form: u8, bytes: &[u8]) -> NamedTempFile {
    let packed = match form {
        1 => gzip(bytes),
        2 => utf_16(bytes),
        3 => archive(bytes),
        _ => bytes.into(),
    };
    let mut file = NamedTempFile::new().expect("a temporary file can be made");
    file.write_all(&packed).expect("a temporary file can be written");
    file
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).expect("memory can be written")
}

fn utf_16(bytes: &[u8]) -> Vec<u8> {
    let text = format!("\u{feff}{}", String::from_utf8_lossy(bytes));
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// A workbook, from its parts' names and contents with a zero byte after each.
fn archive(bytes: &[u8]) -> Vec<u8> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    let mut fields = bytes.split(|byte| *byte == 0);
    while let Some((name, content)) = fields.next().zip(fields.next()) {
        let stored =
            SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
        // A name may be there twice.
        if zip.start_file(String::from_utf8_lossy(name), stored).is_ok() {
            zip.write_all(content).expect("memory can be written");
        }
    }
    zip.finish().map(Cursor::into_inner).unwrap_or_default()
}
