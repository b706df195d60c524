use allot_import::Options;

use crate::fixture::*;

pub const CLEAN: &str = "bidder,keyword,bid,daily_budget,match
Søren's Kites,\"kites, red\",1.75,2400.00,phrase
Søren's Kites,gratis,,,negative-broad
Büro Nord,bürostühle,0.35,60,exact
";

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let expected = [
        "Søren's Kites 2400.00: kites, red phrase 1.75, gratis -broad",
        "Büro Nord 60.00: bürostühle exact 0.35",
    ];
    let separated = |by: &str| CLEAN.replace(',', by).replace(&format!("kites{by}"), "kites,");
    let (header, rows) = CLEAN.split_once('\n').unwrap();
    let texts = [
        CLEAN.into(),
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace("Büro Nord", "Bu\u{308}ro\u{a0}Nord"),
        separated("\t"),
        separated(" , "),
        format!("sep=|\n{}", separated("|")),
        separated(";")
            .replace("1.75", "1,75 €")
            .replace("2400.00", "2.400")
            .replace("0.35", "0,35"),
        format!("Spring \"bids\nOwner:,Kim\n,,\n{CLEAN} \n,,,,\nTotal,,2.10,2460,\n"),
        format!("{CLEAN}\u{feff}{CLEAN}"),
        format!("```csv\n{CLEAN}```\n"),
        format!("{}\n{rows}", header.to_uppercase().replace('_', " ")),
    ];
    let encodings = [
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        encoded(CLEAN, "windows-1252"),
    ];
    for file in texts.map(String::into_bytes).into_iter().chain(encodings) {
        let import = read(&file);
        assert_eq!(summary(&import), expected, "{}", String::from_utf8_lossy(&file));
        assert_eq!(import.skipped_rows, 0);
    }
}

#[test]
fn a_guessed_encoding_is_named_with_a_sample() {
    let import = read(encoded(&format!("{HEADER}\na,凧を買いたい,1,9"), "shift_jis"));
    assert_eq!(summary(&import), ["a 9.00: 凧を買いたい exact 1.00"]);
    assert_warns(&import, "1 as Shift_JIS, \"凧を買いたい\"");
    let pounds = read(encoded(&format!("{HEADER}\na,kites,£1,£9"), "windows-1252"));
    assert_eq!(summary(&pounds), ["a 9.00: kites exact 1.00"]);
}

#[test]
fn too_little_text_to_guess_from_needs_the_flag() {
    let file = encoded(&format!("{HEADER}\na,łódź,1,9"), "windows-1250");
    assert_refused(&file, "1:2: the file is not UTF-8, and could say \"³ódŸ\" in windows-1252 or");
    let options = Options { encoding: Some("cp1250".into()), ..Default::default() };
    assert_eq!(summary(&read_with(&[&file], &options).unwrap()), ["a 9.00: łódź exact 1.00"]);
}

#[test]
fn a_stray_byte_in_utf8_is_refused_rather_than_garbling_the_rest() {
    assert_refused(
        [CLEAN.as_bytes(), b"b,caf\xe9,1,9,"].concat(),
        "1:5: the line has bytes that are not UTF-8",
    );
}

#[test]
fn a_stray_quote_swallows_no_rows() {
    for last in ["a,tails,1,9", "a,tails 12\",1,9"] {
        let file = format!("{HEADER}\na,\"kites,1,9\na,reels,1,9\n{last}");
        assert_refused(file, "1:2: a quote opens a cell and does not close it");
    }
    let file = format!("{HEADER}\na,\"big\" kites,1,9\na,\"two\nlines\",2,9\na,12\" reel,3,9");
    let expected = "a 9.00: \"big\" kites exact 1.00, two\nlines exact 2.00, 12\" reel exact 3.00";
    assert_eq!(summary(&read(file)), [expected]);
}
