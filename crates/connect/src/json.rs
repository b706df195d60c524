//! Protobuf's canonical JSON, to and from the binary form.
//!
//! prost-reflect reads the JSON. A message takes it about a kilobyte, so a long request is given to it in
//! pieces, whose encodings join up to the whole. The limits on lists are then checked on that, as for gRPC.

use std::collections::BTreeMap;

use prost::Message;
use prost::bytes::Bytes;
use prost::encoding::{WireType, encode_key, encode_varint};
use prost_reflect::{DynamicMessage, FieldDescriptor, MessageDescriptor};
use serde_json::value::RawValue;
use serde_path_to_error::{Deserializer, Track};

const PIECE_BYTES: usize = 64 << 10;
/// An error may quote the request.
const CAUSE_CHARACTERS: usize = 400;

pub fn from_binary(message: MessageDescriptor, bytes: Bytes) -> Result<Bytes, String> {
    let message = DynamicMessage::decode(message, bytes).map_err(|it| it.to_string())?;
    let mut text = serde_json::to_vec(&message).map_err(|it| it.to_string())?;
    text.push(b'\n');
    Ok(text.into())
}

pub fn to_binary(message: &MessageDescriptor, json: &[u8]) -> Result<Bytes, String> {
    let text =
        str::from_utf8(json).map_err(|cause| format!("the request is not UTF-8: {cause}"))?;
    let (text, mut bytes) = (text.trim_start_matches('\u{feff}'), Vec::new());
    if text.trim().is_empty() {
        return Err("the request is empty; send {} for a message with no fields".into());
    }
    let encoded = encode(message, text, &mut bytes);
    encoded.map_err(|cause| {
        format!("the JSON is not a valid {}: {cause:.CAUSE_CHARACTERS$}", message.name())
    })?;
    Ok(bytes.into())
}

fn encode(message: &MessageDescriptor, text: &str, bytes: &mut Vec<u8>) -> Result<(), String> {
    if text.len() <= PIECE_BYTES {
        return encode_whole(message, text, bytes);
    }
    let fields: BTreeMap<String, &RawValue> =
        serde_json::from_str(text).map_err(|it| it.to_string())?;
    // A field may be given under both its names. As in a short request, the later one counts.
    let mut in_order = Vec::from_iter(fields);
    // The values are slices of the text, so their addresses give their order.
    in_order.sort_by_key(|(_, value)| value.get().as_ptr());
    let mut by_number = BTreeMap::new();
    for (name, value) in in_order {
        let field =
            message.get_field_by_json_name(&name).or_else(|| message.get_field_by_name(&name));
        let field = field.ok_or_else(|| format!("unrecognized field name '{name}'"))?;
        by_number.insert(field.number(), (field, value));
    }
    for (field, value) in by_number.into_values() {
        match serde_json::from_str::<Vec<&RawValue>>(value.get()) {
            Ok(items) if field.is_list() => encode_items(&field, &items, bytes)?,
            _ if field.is_list() => encode_piece(&field, value.get(), bytes)?,
            _ => encode_item(&field, value.get(), bytes)?,
        }
    }
    Ok(())
}

fn encode_items(
    field: &FieldDescriptor,
    mut items: &[&RawValue],
    bytes: &mut Vec<u8>,
) -> Result<(), String> {
    while let Some(first) = items.first() {
        let mut length = 0;
        let fitting = items.iter().map(|it| it.get()).take_while(|it| {
            length += it.len() + 1;
            length <= PIECE_BYTES
        });
        let piece: Vec<_> = fitting.collect();
        match piece.len() {
            0 => encode_item(field, first.get(), bytes)?,
            _ => encode_piece(field, &format!("[{}]", piece.join(",")), bytes)?,
        }
        items = &items[piece.len().max(1)..];
    }
    Ok(())
}

/// A field's one value, or one item of its list, of any length.
fn encode_item(field: &FieldDescriptor, text: &str, bytes: &mut Vec<u8>) -> Result<(), String> {
    match field.kind().as_message().filter(|_| text.starts_with('{')) {
        None if field.is_list() => encode_piece(field, &format!("[{text}]"), bytes),
        None => encode_piece(field, text, bytes),
        Some(message) => {
            let mut inner = Vec::new();
            encode(message, text, &mut inner)
                .map_err(|cause| format!("{}: {cause}", field.json_name()))?;
            encode_key(field.number(), WireType::LengthDelimited, bytes);
            encode_varint(inner.len() as u64, bytes);
            bytes.append(&mut inner);
            Ok(())
        }
    }
}

fn encode_piece(field: &FieldDescriptor, value: &str, bytes: &mut Vec<u8>) -> Result<(), String> {
    let encoded = encode_whole(
        field.parent_message(),
        &format!("{{\"{}\":{value}}}", field.json_name()),
        bytes,
    );
    // Positions within a piece would mislead.
    encoded.map_err(|cause| {
        let cause = cause.rsplit_once(" at line ").map_or(&*cause, |it| it.0);
        let rest = cause
            .strip_prefix(field.json_name())
            .and_then(|it| it.strip_prefix('[')?.split_once(']'));
        rest.map_or(cause.into(), |(_, rest)| format!("{}{rest}", field.json_name()))
    })
}

fn encode_whole(
    message: &MessageDescriptor,
    text: &str,
    bytes: &mut Vec<u8>,
) -> Result<(), String> {
    let (mut reader, mut track) = (serde_json::Deserializer::from_str(text), Track::new());
    let read =
        DynamicMessage::deserialize(message.clone(), Deserializer::new(&mut reader, &mut track));
    match read.and_then(|message| reader.end().map(|()| message)) {
        Ok(message) => message.encode(bytes).map_err(|it| it.to_string()),
        Err(cause) => Err(match track.path().to_string().trim_end_matches(['.', '?']) {
            "" => cause.to_string(),
            path => format!("{path}: {}", in_plain_words(cause.to_string())),
        }),
    }
}

/// prost-reflect passes on what Rust says of a number, which means little to a caller.
fn in_plain_words(cause: String) -> String {
    const OUT_OF_RANGE: &str = "the number is negative or too large for this field";
    const NOT_WHOLE: &str = "it must be a whole number";
    let rewordings = [
        ("out of range integral type conversion attempted", OUT_OF_RANGE),
        ("float value out of range", OUT_OF_RANGE),
        ("number too large to fit in target type", OUT_OF_RANGE),
        ("number too small to fit in target type", OUT_OF_RANGE),
        ("invalid digit found in string", "it must be a whole number in this field's range"),
        ("cannot parse integer from empty string", NOT_WHOLE),
        ("expected integer value", NOT_WHOLE),
    ];
    let reworded = rewordings
        .into_iter()
        .find_map(|(theirs, ours)| Some(format!("{ours}{}", cause.strip_prefix(theirs)?)));
    reworded.unwrap_or(cause)
}

#[cfg(test)]
mod tests {
    use allot_api::v1::{Bid, BidList, BidderUpdate, PutBiddersRequest};

    use super::*;

    fn put() -> MessageDescriptor {
        crate::DESCRIPTORS.get_message_by_name("allot.v1.PutBiddersRequest").unwrap()
    }

    #[test]
    fn a_request_that_is_read_in_pieces_is_the_same_message() {
        let bidder = |(at, bids): (usize, i64)| {
            let bids = (0..bids).map(|it| Bid {
                keyword: format!("\"é\" {it}"),
                bid_micros: i64::MAX - it,
                match_type: 2,
                ..Bid::default()
            });
            let targeting = Some("x".repeat(at % 2 * (PIECE_BYTES + 1)));
            BidderUpdate {
                id: at.to_string(),
                paused: Some(false),
                targeting,
                bids: Some(BidList { bids: bids.collect() }),
                ..Default::default()
            }
        };
        let request = PutBiddersRequest {
            bidders: [3, 0, 5000, 700, 700, 1].into_iter().enumerate().map(bidder).collect(),
        };
        let text = from_binary(put(), request.encode_to_vec().into()).unwrap();
        assert_eq!(PutBiddersRequest::decode(to_binary(&put(), &text).unwrap()).unwrap(), request);
    }

    #[test]
    fn a_misspelt_field_or_a_wrong_value_is_named_in_a_request_of_any_length() {
        for padding in [0, 9000] {
            let others = r#"{"keyword":"a"},"#.repeat(padding);
            for (bid, named) in [
                (r#"{"keywrd":"a"}"#, "'keywrd'"),
                (r#"{"bidMicros":"much"}"#, "bidMicros"),
                (r#"{"matchType":"broad"}"#, "matchType"),
            ] {
                let text = format!(r#"{{"bidders":[{{"bids":{{"bids":[{others}{bid}]}}}}]}}"#);
                let cause = to_binary(&put(), text.as_bytes()).unwrap_err();
                assert!(cause.contains(named) && cause.contains("bidders"), "{cause}");
            }
        }
    }

    #[test]
    fn a_number_that_does_not_fit_its_field_is_refused_in_plain_words() {
        for (value, words) in [
            ("-1", "negative or too large"),
            ("1e30", "negative or too large"),
            ("\"4294967296\"", "negative or too large"),
            ("1.5", "whole number"),
            ("\"\"", "whole number"),
            ("\"two\"", "whole number"),
        ] {
            let text = format!(r#"{{"bidders":[{{"maxSlots":{value}}}]}}"#);
            let cause = to_binary(&put(), text.as_bytes()).unwrap_err();
            assert!(cause.contains("maxSlots") && cause.contains(words), "{cause}");
        }
    }

    #[test]
    fn of_a_field_under_both_its_names_the_later_counts_in_a_request_of_any_length() {
        for padding in [0, PIECE_BYTES] {
            let fields = r#""mustExist":true,"must_exist":false"#;
            let text = format!(r#"{{"bidders":[{{{}{fields}}}]}}"#, " ".repeat(padding));
            let request = PutBiddersRequest::decode(to_binary(&put(), text.as_bytes()).unwrap());
            assert!(!request.unwrap().bidders[0].must_exist);
        }
    }

    #[test]
    fn what_is_not_one_json_object_is_refused() {
        let deep = "[".repeat(2 * PIECE_BYTES);
        for text in
            ["", "[]", "null", "{} {}", "{\"bidders\":{}}", &deep, &format!("{{\"bidders\":{deep}")]
        {
            assert!(to_binary(&put(), text.as_bytes()).is_err(), "{text:.20}");
        }
    }
}
