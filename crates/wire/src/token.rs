//! A showing's token: its claims, signed, so that the showing need store nothing.
//!
//! The bytes are a version, the encoded [`Claims`], and the first 16 bytes of a keyed BLAKE3 of both,
//! in URL-safe Base64 without padding. The key is the BLAKE3 of the shard's secret. On a processor
//! without SHA instructions, HMAC-SHA-256 would take a third of a router's time.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;
use subtle::ConstantTimeEq;

use crate::pb::{Claims, TokenKey};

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
        claims.encode_raw(bytes);
        let signature = blake3::keyed_hash(&self.key, bytes);
        bytes.extend_from_slice(&signature.as_bytes()[..SIGNATURE_BYTES]);
        URL_SAFE_NO_PAD.encode(bytes)
    }

    pub fn signed(&self, token: &Token) -> bool {
        let (body, signature) = token.bytes.split_at(token.bytes.len() - SIGNATURE_BYTES);
        let expected = blake3::keyed_hash(&self.key, body);
        token.claims.key_id == self.key_id
            && expected.as_bytes()[..SIGNATURE_BYTES].ct_eq(signature).into()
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
