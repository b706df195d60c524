//! What a request says besides its query: candidates, labels, its user and the least price of a click.
//!
//! A router encodes it once, and a shard reads it where it lies. All numbers are little-endian.
//!
//! | Bytes | Hold |
//! | --- | --- |
//! | 1, 8, 8 | `candidates_only`, the user's hash, the click reserve |
//! | 4, and that many | the labels, sorted, each with a line break after it |
//! | 4, and for each candidate 4, 4, 2 | their number, and its click rate, its quality and its ad's length |
//! | the rest | the ads, end to end |

use allot_api::v1::{self, AllocateRequest};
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
    candidates: &'a [[u8; 10]],
    ads: &'a [u8],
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
    let mut bytes = Vec::with_capacity(25 + label_bytes + candidate_bytes);
    let user = if user_id.is_empty() { 0 } else { xxh3_64(user_id.as_bytes()).max(1) };
    bytes.push((*candidates_only).into());
    bytes.extend(user.to_le_bytes());
    bytes.extend(click_reserve_micros.to_le_bytes());
    bytes.extend((label_bytes as u32).to_le_bytes());
    labels.iter().for_each(|label| bytes.extend(label.bytes().chain(*b"\n")));
    bytes.extend((candidates.len() as u32).to_le_bytes());
    for (number, it) in (1..).zip(candidates) {
        check(it).map_err(|cause| format!("candidate {number}: {cause}"))?;
        bytes.extend(it.click_rate_ppm.to_le_bytes());
        bytes.extend(it.quality_ppm.to_le_bytes());
        bytes.extend((it.ad_id.len() as u16).to_le_bytes());
    }
    candidates.iter().for_each(|it| bytes.extend_from_slice(it.ad_id.as_bytes()));
    Ok(bytes)
}

fn check(candidate: &v1::Candidate) -> Result<(), String> {
    ClickRate::from_ppm(candidate.click_rate_ppm).ok_or("the click rate is above 1")?;
    Fraction::from_ppm(candidate.quality_ppm).ok_or("the quality is above 1")?;
    (!candidate.ad_id.is_empty()).then_some(()).ok_or("the ad id is empty")?;
    limits::length("the ad id", &candidate.ad_id, MAX_ID_BYTES)
}

#[inline]
fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

impl<'a> EncodedContext<'a> {
    /// The same context for a request that has no user.
    pub(crate) fn without_user(self) -> Vec<u8> {
        let mut bytes = self.0.to_vec();
        bytes.iter_mut().skip(1).take(8).for_each(|byte| *byte = 0);
        bytes
    }

    /// `None` if the request has none.
    #[inline]
    pub fn read(self) -> Option<Context<'a>> {
        let mut bytes = self.0;
        let candidates_only = take(&mut bytes)? == [1];
        let user = u64::from_le_bytes(take(&mut bytes)?);
        let click_reserve = Micros::clamped(i64::from_le_bytes(take(&mut bytes)?));
        let length = u32::from_le_bytes(take(&mut bytes)?);
        let labels = str::from_utf8(bytes.split_off(..length as usize)?).ok()?;
        let count = u32::from_le_bytes(take(&mut bytes)?);
        let candidates = bytes.split_off(..10 * count as usize)?.as_chunks().0;
        Some(Context { candidates_only, user, click_reserve, labels, candidates, ads: bytes })
    }
}

impl<'a> Context<'a> {
    pub fn has_candidates(&self) -> bool {
        !self.candidates.is_empty()
    }

    /// In the request's order, repeats included.
    #[inline]
    pub fn candidates(&self) -> impl Iterator<Item = Candidate<'a>> + Clone + use<'a> {
        let mut ads = str::from_utf8(self.ads).unwrap_or_default();
        self.candidates.iter().map_while(move |numbers| {
            let mut bytes = &numbers[..];
            let rate = u32::from_le_bytes(take(&mut bytes)?);
            let quality = Fraction::from_ppm(u32::from_le_bytes(take(&mut bytes)?))?;
            let ad_id;
            (ad_id, ads) = ads.split_at_checked(u16::from_le_bytes(take(&mut bytes)?).into())?;
            Some(Candidate { ad_id, rate: ClickRate::from_ppm(rate).filter(|_| rate > 0), quality })
        })
    }
}
