//! Names the formats that people bring and that are not read.

const UNPACK: &str = "unpack it, or compress it with gzip";
const EXPORT: &str = "export it as CSV";
const RESAVE: &str = "save it as UTF-8";

/// How each begins, its name, and what to do.
const FORMATS: [(&[u8], &str, &str); 14] = [
    (b"\x1F\x8B", "compressed twice", UNPACK),
    (b"\x28\xB5\x2F\xFD", "compressed with zstd", UNPACK),
    (b"\xFD7zXZ", "compressed with xz", UNPACK),
    (b"BZh91AY&SY", "compressed with bzip2", UNPACK),
    (b"7z\xBC\xAF", "a 7z archive", UNPACK),
    (b"Rar!\x1A", "a RAR archive", UNPACK),
    (b"%PDF-", "a PDF document", EXPORT),
    (b"PAR1\x15", "Parquet", EXPORT),
    (b"Obj\x01", "Avro", EXPORT),
    (b"ARROW1\0", "Arrow", EXPORT),
    (b"SQLite format 3\0", "an SQLite database", EXPORT),
    (b"{\\rtf", "rich text", RESAVE),
    (b"\xFF\xFE\0\0", "UTF-32", RESAVE),
    (b"\0\0\xFE\xFF", "UTF-32", RESAVE),
];

/// The name of the format that a file begins like, and what to do about it.
pub(super) fn unread(start: &[u8]) -> Option<(&'static str, &'static str)> {
    let known = FORMATS.into_iter().find(|(first, ..)| start.starts_with(first));
    known.map(|(_, name, advice)| (name, advice)).or_else(|| {
        let text = encoding_rs::UTF_8.decode(start).0.trim_start().to_lowercase();
        let begins = |firsts: &[&str]| firsts.iter().any(|first| text.starts_with(first));
        let in_array = text.strip_prefix('[').map(str::trim_start);
        match () {
            // A tar archive begins with a file's name, padded with zeros.
            () if start.len() > 108
                && start[0] != 0
                && start[90..100] == [0; 10]
                && start[100] == b'0' =>
            {
                Some(("a tar archive", "unpack it"))
            }
            () if begins(&["<!doctype html", "<html", "<table"]) => Some(("HTML", EXPORT)),
            () if begins(&["<?xml"]) => Some(("XML", EXPORT)),
            () if begins(&["{\n", "{\r"])
                || in_array.is_some_and(|it| it.starts_with(['{', '"'])) =>
            {
                Some(("one JSON document", "give a log as JSON Lines, and bidders as CSV"))
            }
            () => None,
        }
    })
}
