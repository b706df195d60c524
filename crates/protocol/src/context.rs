//! What a request says besides its query: candidates, labels, its user and the least price of a click.
//!
//! A router encodes it once, and a shard reads it where it lies. All numbers are little-endian.
//!
//! | Bytes | Hold |
//! | --- | --- |
//! | 1, 8, 8 | `candidates_only`, the user's hash, the click reserve |
//! | 4, and that many | the labels, sorted, each with a line break after it |
//! | for each candidate: 4, 4, 2, and that many | its click rate, its quality, its ad |

use allot_api::v1::AllocateRequest;
use allot_auction::{ClickRate, Fraction, MAX_ID_BYTES, Micros};
use xxhash_rust::xxh3::xxh3_64;

use crate::limits;

/// Empty for a request that has only a query.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct EncodedContext<'a>(pub &'a [u8]);

#[derive(Clone, Copy, Debug, Default)]
pub struct Context<'a> {
    pub candidates_only: bool,
    /// A hash of the user's id, or 0. It is never stored: see [`crate::UserKey`].
    pub user: u64,
    pub click_reserve: Micros,
    /// One to a line, sorted.
    pub labels: &'a str,
    candidates: &'a [u8],
}

#[derive(Clone, Copy, Debug)]
pub struct Candidate<'a> {
    pub ad_id: &'a str,
    pub rate: Option<ClickRate>,
    pub quality: Fraction,
}

/// Checks and encodes a request's context.
pub(crate) fn encode(request: &AllocateRequest) -> Result<Vec<u8>, String> {
    let AllocateRequest {
        candidates, candidates_only, labels, user_id, click_reserve_micros, ..
    } = request;
    let is_empty = candidates.is_empty() && labels.is_empty() && user_id.is_empty();
    if is_empty && !candidates_only && *click_reserve_micros == 0 {
        return Ok(Vec::new());
    }
    limits::count("candidates", candidates.len(), limits::CANDIDATES)?;
    limits::count("labels", labels.len(), limits::LABELS)?;
    limits::length("the user id", user_id, MAX_ID_BYTES)?;
    limits::amount("the click reserve", *click_reserve_micros)?;
    let mut labels = labels.iter().map(|it| limits::label(it)).collect::<Result<Vec<_>, _>>()?;
    labels.sort_unstable();
    labels.dedup();

    let label_bytes: usize = labels.iter().map(|it| it.len() + 1).sum();
    let candidate_bytes: usize = candidates.iter().map(|it| 10 + it.ad_id.len()).sum();
    let mut bytes = Vec::with_capacity(21 + label_bytes + candidate_bytes);
    let user = if user_id.is_empty() { 0 } else { xxh3_64(user_id.as_bytes()).max(1) };
    bytes.push((*candidates_only).into());
    bytes.extend(user.to_le_bytes());
    bytes.extend(click_reserve_micros.to_le_bytes());
    bytes.extend((label_bytes as u32).to_le_bytes());
    labels.iter().for_each(|label| bytes.extend(label.bytes().chain(*b"\n")));
    for (number, it) in (1..).zip(candidates) {
        let fault = match it.ad_id.len() {
            0 => Some("the ad id is empty".into()),
            _ if ClickRate::from_ppm(it.click_rate_ppm).is_none() => {
                Some("the click rate is above 1".into())
            }
            _ if Fraction::from_ppm(it.quality_ppm).is_none() => {
                Some("the quality is above 1".into())
            }
            _ => limits::length("the ad id", &it.ad_id, MAX_ID_BYTES).err(),
        };
        fault.map_or(Ok(()), |cause| Err(format!("candidate {number}: {cause}")))?;
        bytes.extend(it.click_rate_ppm.to_le_bytes());
        bytes.extend(it.quality_ppm.to_le_bytes());
        bytes.extend((it.ad_id.len() as u16).to_le_bytes());
        bytes.extend_from_slice(it.ad_id.as_bytes());
    }
    Ok(bytes)
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

impl<'a> EncodedContext<'a> {
    /// `None` if the request has none.
    #[inline]
    pub fn read(self) -> Option<Context<'a>> {
        let mut bytes = self.0;
        let candidates_only = take(&mut bytes)? == [1];
        let user = u64::from_le_bytes(take(&mut bytes)?);
        let click_reserve = Micros::clamped(i64::from_le_bytes(take(&mut bytes)?));
        let length = u32::from_le_bytes(take(&mut bytes)?);
        let labels = str::from_utf8(bytes.split_off(..length as usize)?).ok()?;
        Some(Context { candidates_only, user, click_reserve, labels, candidates: bytes })
    }
}

impl<'a> Context<'a> {
    pub fn has_candidates(&self) -> bool {
        !self.candidates.is_empty()
    }

    /// In the request's order, repeats included.
    pub fn candidates(&self) -> impl Iterator<Item = Candidate<'a>> + Clone + use<'a> {
        let mut bytes = self.candidates;
        std::iter::from_fn(move || {
            let rate = u32::from_le_bytes(take(&mut bytes)?);
            let quality = Fraction::from_ppm(u32::from_le_bytes(take(&mut bytes)?))?;
            let length = u16::from_le_bytes(take(&mut bytes)?);
            let ad_id = str::from_utf8(bytes.split_off(..length.into())?).ok()?;
            Some(Candidate { ad_id, rate: ClickRate::from_ppm(rate).filter(|_| rate > 0), quality })
        })
    }
}
