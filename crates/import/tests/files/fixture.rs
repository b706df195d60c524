//! Writes files, reads them, and puts the result in a form that is easy to compare.

use std::io::{Cursor, Write};

use allot_api::v1::Bidder;
use allot_auction::Micros;
use allot_import::{BidderFiles, Import, Options};
use allot_protocol::name_of;

pub const HEADER: &str = "bidder,keyword,bid,daily_budget";

/// The files are called `1`, `2` and so on, also in the error and the warnings.
pub fn read_with(files: &[&[u8]], options: &Options) -> Result<Import, String> {
    read_into(files, options, &[])
}

/// The same, for a cluster that has these bidders.
pub fn read_into(files: &[&[u8]], options: &Options, stored: &[Bidder]) -> Result<Import, String> {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> = (1..=files.len()).map(|n| folder.path().join(n.to_string())).collect();
    paths.iter().zip(files).for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());
    let short = |text: &str| text.replace(folder.path().join("").to_str().unwrap(), "");
    let import = BidderFiles::read(&paths, options).and_then(|files| files.for_cluster(stored));
    let mut import = import.map_err(|error| short(&error.to_string()))?;
    import.warnings.iter_mut().for_each(|warning| *warning = short(warning));
    Ok(import)
}

#[track_caller]
pub fn read(file: impl AsRef<[u8]>) -> Import {
    read_with(&[file.as_ref()], &Options::default()).unwrap()
}

#[track_caller]
pub fn assert_refused(file: impl AsRef<[u8]>, start: &str) {
    let error = read_with(&[file.as_ref()], &Options::default()).unwrap_err();
    assert!(error.starts_with(start), "{error}");
}

#[track_caller]
pub fn assert_warns(import: &Import, text: &str) {
    assert!(import.warnings.iter().any(|it| it.contains(text)), "{:#?}", import.warnings);
}

/// A line for each bidder, such as `Acme 10.00: kites exact 0.50 @ad, free -broad`.
pub fn summary(import: &Import) -> Vec<String> {
    let bid = |bid: &allot_api::v1::Bid| {
        let (keyword, kind) = (&bid.keyword, name_of(bid.match_type()));
        let ad = if bid.ad_id.is_empty() { String::new() } else { format!(" @{}", bid.ad_id) };
        match bid.negative {
            true => format!("{keyword} -{kind}{ad}"),
            false => format!("{keyword} {kind} {}{ad}", Micros::clamped(bid.bid_micros)),
        }
    };
    let lines = import.bidders.iter().map(|bidder| {
        let bids: Vec<_> = bidder.bids.as_ref().unwrap().bids.iter().map(bid).collect();
        let budget = Micros::clamped(bidder.daily_budget_micros.unwrap());
        format!("{} {budget}: {}", bidder.id, bids.join(", "))
    });
    lines.collect()
}

pub fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

pub fn encoded(text: &str, label: &str) -> Vec<u8> {
    encoding_rs::Encoding::for_label(label.as_bytes()).unwrap().encode(text).0.into()
}

/// An xlsx file of named sheets. Cells are separated by `|`, and stored as numbers if they can be.
pub fn workbook(sheets: &[(&str, &str)]) -> Vec<u8> {
    const KIND: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, xml: String| {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(xml.as_bytes()).unwrap();
    };
    let cell = |text: &str| match text.parse::<f64>() {
        Ok(_) => format!("<c><v>{text}</v></c>"),
        // A space, in the cell that is named after the `@`.
        Err(_) if let Some(place) = text.strip_prefix('@') => {
            format!(r#"<c r="{place}" t="str"><v> </v></c>"#)
        }
        Err(_) => format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#),
    };
    let link = |id: &str, kind: &str, target: &str| {
        format!(r#"<Relationship Id="{id}" Type="{KIND}/{kind}" Target="{target}"/>"#)
    };
    let (mut names, mut links) = (String::new(), String::new());
    for (n, (name, rows)) in (1..).zip(sheets) {
        let row =
            |row: &str| format!("<row>{}</row>", row.split('|').map(cell).collect::<String>());
        let (rows, path) =
            (rows.lines().map(row).collect::<String>(), format!("worksheets/{n}.xml"));
        add(&format!("xl/{path}"), format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"));
        names += &format!(r#"<sheet name="{name}" sheetId="{n}" r:id="s{n}"/>"#);
        links += &link(&format!("s{n}"), "worksheet", &path);
    }
    let root = link("book", "officeDocument", "xl/workbook.xml");
    add("_rels/.rels", format!("<Relationships>{root}</Relationships>"));
    add(
        "xl/workbook.xml",
        format!(r#"<workbook xmlns:r="{KIND}"><sheets>{names}</sheets></workbook>"#),
    );
    add("xl/_rels/workbook.xml.rels", format!("<Relationships>{links}</Relationships>"));
    zip.finish().unwrap().into_inner()
}
