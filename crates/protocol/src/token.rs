//! A placement's token: its claims, signed, so that the placement need store nothing.
//!
//! The bytes are a version, the encoded [`Claims`], and the first 16 bytes of a keyed BLAKE3 of both,
//! in URL-safe Base64 without padding. The key is the BLAKE3 of the shard's secret. On a processor
//! without SHA instructions, HMAC-SHA-256 would take a third of a router's time.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;
use subtle::ConstantTimeEq;

use crate::pb::{Claims, Receipt, TokenKey};

const VERSION: u8 = 1;
const SIGNATURE_BYTES: usize = 16;
/// Well above the token of the longest bidder id.
const LONGEST: usize = 1024;

/// Signs and checks tokens with one key.
#[derive(Clone)]
pub struct Signer {
    key_id: u32,
    key: [u8; blake3::KEY_LEN],
    scratch: Vec<u8>,
}

impl Signer {
    pub fn new(key: &TokenKey) -> Self {
        Self { key_id: key.id, key: blake3::hash(&key.secret).into(), scratch: Vec::new() }
    }

    /// Fills in the key's id, and signs.
    pub fn sign(&mut self, claims: &mut Claims) -> String {
        claims.key_id = self.key_id;
        let bytes = &mut self.scratch;
        bytes.clear();
        bytes.push(VERSION);
        encode(claims, bytes);
        let signature = blake3::keyed_hash(&self.key, bytes);
        bytes.extend_from_slice(&signature.as_bytes()[..SIGNATURE_BYTES]);
        URL_SAFE_NO_PAD.encode(bytes)
    }

    /// A key for another use, which says nothing of this one.
    pub fn user_key(&self) -> UserKey {
        UserKey(blake3::derive_key("allot user ids", &self.key))
    }

    pub fn signed(&self, token: &Token) -> bool {
        let (body, signature) = token.bytes.split_at(token.bytes.len() - SIGNATURE_BYTES);
        let expected = blake3::keyed_hash(&self.key, body);
        token.claims.key_id == self.key_id
            && expected.as_bytes()[..SIGNATURE_BYTES].ct_eq(signature).into()
    }
}

/// What a bidder's users are hashed with before they are logged or stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct UserKey(pub [u8; blake3::KEY_LEN]);

impl UserKey {
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// Never 0.
    pub fn hash(&self, user: u64) -> u64 {
        let hash = blake3::keyed_hash(&self.0, &user.to_le_bytes());
        u64::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at])).max(1)
    }
}

/// Keeps the secret out of logs.
impl fmt::Debug for UserKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("UserKey")
    }
}

/// What `Claims::encode_raw` writes, in a third of its time, which counts since every ad has one.
fn encode(claims: &Claims, bytes: &mut Vec<u8>) {
    let Claims {
        key_id,
        bidder_id,
        billing,
        price_micros,
        held_micros,
        receipt,
        bid,
        learned,
        wallet_partition,
    } = claims;
    if *key_id != 0 {
        bytes.push(1 << 3 | 5);
        bytes.extend_from_slice(&key_id.to_le_bytes());
    }
    if !bidder_id.is_empty() {
        bytes.extend_from_slice(
            Fields::default().number(2 << 3 | 2, bidder_id.len() as i64).bytes(),
        );
        bytes.extend_from_slice(bidder_id.as_bytes());
    }
    let mut fields = Fields::default();
    fields
        .number(3 << 3, (*billing).into())
        .number(4 << 3, *price_micros)
        .number(5 << 3, *held_micros);
    if let Some(Receipt {
        serial,
        day,
        time,
        hold_seconds,
        impression_seconds,
        click_seconds,
        conversion_seconds,
    }) = *receipt
    {
        let start = fields.length + 2;
        fields.length = start;
        fields.number(1 << 3, serial as i64).number(2 << 3, day.into()).number(3 << 3, time);
        fields.number(4 << 3, hold_seconds.into()).number(5 << 3, impression_seconds.into());
        fields.number(6 << 3, click_seconds.into()).number(7 << 3, conversion_seconds.into());
        (fields.all[start - 2], fields.all[start - 1]) =
            (6 << 3 | 2, (fields.length - start) as u8);
    }
    if *bid != 0 {
        fields.all[fields.length] = 7 << 3 | 1;
        fields.all[fields.length + 1..][..8].copy_from_slice(&bid.to_le_bytes());
        fields.length += 9;
    }
    fields.number(8 << 3, (*learned).into()).number(9 << 3, (*wallet_partition).into());
    bytes.extend_from_slice(fields.bytes());
}

/// Protobuf's fields of numbers, on the stack.
struct Fields {
    all: [u8; 128],
    length: usize,
}

impl Default for Fields {
    fn default() -> Self {
        Self { all: [0; 128], length: 0 }
    }
}

impl Fields {
    #[inline]
    fn number(&mut self, key: u8, value: i64) -> &mut Self {
        let (mut rest, mut at) = (value as u64, self.length);
        if rest != 0 {
            self.all[at] = key;
            while rest >= 0x80 {
                at += 1;
                self.all[at] = rest as u8 | 0x80;
                rest >>= 7;
            }
            self.all[at + 1] = rest as u8;
            self.length = at + 2;
        }
        self
    }

    fn bytes(&self) -> &[u8] {
        &self.all[..self.length]
    }
}

/// A token that has been read. Trust its claims only once a [`Signer`] says that it signed it.
#[derive(Debug)]
pub struct Token {
    pub claims: Claims,
    bytes: Vec<u8>,
}

impl Token {
    pub fn parse(text: &str) -> Option<Self> {
        let bytes = (text.len() <= LONGEST).then(|| URL_SAFE_NO_PAD.decode(text))?.ok()?;
        let body = bytes[..bytes.len().checked_sub(SIGNATURE_BYTES)?].strip_prefix(&[VERSION])?;
        Some(Self { claims: Claims::decode(body).ok()?, bytes })
    }
}

impl TokenKey {
    /// The one of a shard's keys that signs: that with this id, or else the first.
    pub fn signing(keys: &[Self], id: Option<u32>) -> Option<&Self> {
        keys.iter().find(|key| id.is_none_or(|id| key.id == id))
    }

    /// A key made of random bytes.
    pub fn from_random(random: [u8; 36]) -> Self {
        let [a, b, c, d, secret @ ..] = random;
        Self { id: u32::from_le_bytes([a, b, c, d]), secret: secret.into() }
    }
}

/// Keeps the secret out of logs.
impl fmt::Debug for TokenKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenKey").field("id", &self.id).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claims_are_encoded_as_protobuf_does_it() {
        for number in [0, 1, 127, 128, 1 << 31, i64::MAX, -1] {
            let small = number as u32;
            let receipt = Receipt {
                serial: number as u64,
                day: small as i32,
                time: number,
                hold_seconds: small,
                impression_seconds: small,
                click_seconds: small,
                conversion_seconds: small,
            };
            for receipt in [None, Some(receipt)] {
                let bidder_id = "a".repeat(small as usize % 256);
                let claims = Claims {
                    key_id: small,
                    bidder_id,
                    billing: small as i32,
                    price_micros: number,
                    held_micros: number,
                    receipt,
                    bid: number as u64,
                    learned: number != 0,
                    wallet_partition: small,
                };
                let mut bytes = Vec::new();
                encode(&claims, &mut bytes);
                assert_eq!(bytes, claims.encode_to_vec());
            }
        }
    }

    #[test]
    fn no_change_to_a_token_passes() {
        let mut signer = Signer::new(&TokenKey::from_random([7; 36]));
        let mut claims = Claims { bidder_id: "Café".into(), price_micros: 5, ..Claims::default() };
        let token = signer.sign(&mut claims);
        let passes = |text: &str| Token::parse(text).is_some_and(|token| signer.signed(&token));
        assert!(passes(&token));
        let other = TokenKey { secret: vec![8; 32], ..TokenKey::from_random([7; 36]) };
        assert!(!Signer::new(&other).signed(&Token::parse(&token).unwrap()));
        for at in 0..token.len() {
            assert!(!passes(&token[..at]));
            for other in ('A'..='z').filter(|other| !token[at..].starts_with(*other)) {
                assert!(!passes(&format!("{}{other}{}", &token[..at], &token[at + 1..])));
            }
        }
    }
}
