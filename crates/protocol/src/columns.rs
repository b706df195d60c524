//! The messages that carry thousands of items as parallel lists, which costs a fraction of a
//! message for each. A reader ends early if the lists do not fit together.

use std::num::NonZeroU64;

use allot_api::v1;
use allot_auction::{
    ClickRate, Contender, ContenderTerms, Fraction, Funds, LeftOut, Micros, Offer, Policy,
    PriceLead, Weight,
};
use prost::Message;

use crate::pb::{
    ChargeKey, ChargeResult, ChargeResults, Charges, Contenders, Filters, Groups,
    IdempotencyRecord, IdempotencyRecords, Receipt, RequestKey, ScoreReply, charge_result,
};
use crate::{EncodedContext, Filter};

/// Takes the next of the texts that stand end to end.
fn next_text<'a>(texts: &mut &'a str, length: u32) -> Option<&'a str> {
    let text;
    (text, *texts) = texts.split_at_checked(length as usize)?;
    Some(text)
}

impl Filters {
    pub fn count(&self) -> usize {
        self.text_lengths.len()
    }

    pub fn push(&mut self, Filter { text, reserve, context }: Filter<'_>) {
        if !context.0.is_empty() {
            self.context_ends.resize(self.count(), self.contexts.len() as u32);
            self.contexts.extend_from_slice(context.0);
            self.context_ends.push(self.contexts.len() as u32);
        }
        self.texts.push_str(text);
        self.text_lengths.push(text.len() as u32);
        self.reserves_micros.push(reserve.get());
    }

    /// The filter at a place, given where its text begins.
    #[inline]
    pub fn get(&self, place: usize, start: usize) -> Option<Filter<'_>> {
        let text = self.texts.get(start..start + *self.text_lengths.get(place)? as usize)?;
        let reserve = Micros::clamped(*self.reserves_micros.get(place)?);
        Some(Filter { text, reserve, context: self.context(place) })
    }

    #[inline]
    fn context(&self, place: usize) -> EncodedContext<'_> {
        let Some(end) = self.context_ends.get(place) else { return EncodedContext::default() };
        let start = place.checked_sub(1).map_or(0, |before| self.context_ends[before]);
        EncodedContext(self.contexts.get(start as usize..*end as usize).unwrap_or_default())
    }

    pub fn iter(&self) -> impl Iterator<Item = Filter<'_>> {
        let mut texts = self.texts.as_str();
        self.text_lengths.iter().zip(&self.reserves_micros).enumerate().map_while(
            move |(place, (length, reserve))| {
                Some(Filter {
                    text: next_text(&mut texts, *length)?,
                    reserve: Micros::clamped(*reserve),
                    context: self.context(place),
                })
            },
        )
    }
}

impl Groups {
    pub fn count(&self) -> usize {
        self.lengths.len()
    }

    pub fn push(&mut self, items: impl IntoIterator<Item = u32>) {
        let before = self.items.len();
        self.items.extend(items);
        self.lengths.push((self.items.len() - before) as u32);
    }

    pub fn truncate(&mut self, groups: usize) {
        let dropped: u32 = self.lengths.drain(groups.min(self.count())..).sum();
        self.items.truncate(self.items.len() - dropped as usize);
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u32]> {
        let mut items = self.items.as_slice();
        self.lengths.iter().map_while(move |length| items.split_off(..*length as usize))
    }
}

/// Sets the next element of a list that ends early if the rest are 0.
pub fn push_sparse<T: Copy + Default + PartialEq>(list: &mut Vec<T>, at: usize, value: T) {
    if value != T::default() {
        list.resize(at, T::default());
        list.push(value);
    }
}

#[inline]
fn sparse<T: Copy + Default>(list: &[T], at: usize) -> T {
    list.get(at).copied().unwrap_or_default()
}

impl ScoreReply {
    const NOTHING: f64 = -1.0;
    const AFTER_LAST: f64 = -2.0;

    /// Adds a list of `count` offers.
    pub fn push_list(&mut self, count: usize, left_out: LeftOut) {
        self.list_lengths.push(count as u32);
        self.left_out.push(match left_out {
            LeftOut::Nothing => Self::NOTHING,
            LeftOut::AfterLast => Self::AFTER_LAST,
            LeftOut::UpTo(score) => score,
        });
    }

    /// What [`ScoreReply::push_list`] was given.
    pub fn offer_lists(&self) -> impl Iterator<Item = (usize, LeftOut)> {
        let left_out = self.left_out.iter().map(|figure| match *figure {
            Self::NOTHING => LeftOut::Nothing,
            Self::AFTER_LAST => LeftOut::AfterLast,
            score => LeftOut::UpTo(score),
        });
        self.list_lengths.iter().map(|count| *count as usize).zip(left_out)
    }

    /// Adds an ad or a keyword, and gives its position.
    #[inline]
    pub fn push_name(&mut self, name: &str) -> u32 {
        if name.is_empty() {
            return 0;
        }
        self.names.push_str(name);
        self.name_lengths.push(name.len() as u32);
        self.name_lengths.len() as u32
    }

    /// Adds to the list that is being made. Its contender, ad and keyword are positions in this reply.
    #[inline]
    pub fn push_offer(&mut self, offer: Offer) {
        let Offer { contender, bid, rate, ad, keyword, quality, is_candidate, place, planned } =
            offer;
        let at = self.offer_contenders.len();
        self.offer_contenders.push(contender as u32);
        self.offer_bids_micros.push(bid.get());
        self.offer_places.push(place);
        self.offer_keywords.push(keyword);
        push_sparse(&mut self.offer_rates_ppm, at, rate.ppm());
        push_sparse(&mut self.offer_qualities_ppm, at, quality.ppm());
        push_sparse(&mut self.offer_ads, at, 2 * ad + u32::from(is_candidate));
        self.planned_offers.extend(planned.then_some(at as u32));
    }

    /// What [`ScoreReply::push_offer`] was given.
    pub fn offers(&self) -> impl Iterator<Item = Offer> {
        let columns =
            self.offer_contenders.iter().zip(&self.offer_bids_micros).zip(&self.offer_places);
        columns.enumerate().map_while(move |(at, ((&contender, &bid), &place))| {
            Some(Offer {
                contender: contender as usize,
                bid: Micros::clamped(bid),
                rate: ClickRate::from_ppm(sparse(&self.offer_rates_ppm, at))?,
                ad: sparse(&self.offer_ads, at) / 2,
                is_candidate: sparse(&self.offer_ads, at) % 2 == 1,
                keyword: *self.offer_keywords.get(at)?,
                quality: Fraction::from_ppm(sparse(&self.offer_qualities_ppm, at))?,
                place,
                planned: self.planned_offers.binary_search(&(at as u32)).is_ok(),
            })
        })
    }
}

impl Contenders {
    pub fn count(&self) -> usize {
        self.id_lengths.len()
    }

    pub fn bidder_ids(&self) -> impl Iterator<Item = &str> {
        let mut ids = self.ids.as_str();
        self.id_lengths.iter().map_while(move |length| next_text(&mut ids, *length))
    }

    pub fn push(&mut self, contender: &Contender, revision: u64, billing: v1::Billing) {
        let at = self.count();
        push_sparse(&mut self.more_slots, at, contender.terms.more_slots.into());
        push_sparse(&mut self.caps, at, contender.terms.cap.into());
        push_sparse(&mut self.due_micros, at, contender.funds.lead().due.get());
        push_sparse(&mut self.most_micros, at, contender.funds.lead().most.get());
        if let Some(wallet) = contender.wallet {
            push_sparse(&mut self.wallets, at, wallet.get());
            push_sparse(&mut self.wallet_left_micros, at, contender.funds.wallet_left().get());
        }
        self.ids.push_str(contender.id.as_str());
        self.id_lengths.push(contender.id.as_str().len() as u32);
        self.revisions.push(revision);
        self.billings.push(billing.into());
        self.budgets_micros.push(contender.funds.budget().get());
        self.spent_micros.push(contender.funds.spent().get());
        self.left_micros.push(contender.funds.left().get());
        self.weights_ppm.push(contender.weight.ppm());
    }

    /// What [`Contenders::push`] was given.
    pub fn typed(&self, policy: Policy) -> impl Iterator<Item = (Contender, u64, v1::Billing)> {
        self.bidder_ids().enumerate().map_while(move |(at, id)| {
            let amount = |list: &[i64]| list.get(at).copied().map(Micros::clamped);
            let (budget, spent) = (amount(&self.budgets_micros)?, amount(&self.spent_micros)?);
            let [due, most] =
                [&self.due_micros, &self.most_micros].map(|it| Micros::clamped(sparse(it, at)));
            let funds = Funds::new(budget, spent, amount(&self.left_micros)?)
                .with_lead(PriceLead { due, most });
            let wallet = NonZeroU64::new(sparse(&self.wallets, at));
            let funds = wallet.map_or(funds, |_| {
                funds.with_wallet_left(Micros::clamped(sparse(&self.wallet_left_micros, at)))
            });
            let weight = Weight::from_ppm(*self.weights_ppm.get(at)?);
            let billing = v1::Billing::try_from(*self.billings.get(at)?).ok()?;
            let terms = ContenderTerms {
                pays_per_click: billing == v1::Billing::Click,
                more_slots: sparse(&self.more_slots, at) as u8,
                cap: sparse(&self.caps, at) as u16,
            };
            let mut contender = policy.contender(id.into(), funds, weight).with_terms(terms);
            contender.wallet = wallet;
            Some((contender, *self.revisions.get(at)?, billing))
        })
    }
}

impl ChargeKey {
    /// A shard remembers results by blocks of this many numbers, and writes a block out again
    /// whenever it adds to one. So a router starts a new block for each round.
    pub const BLOCK: u64 = 128;
}

/// One element of [`Charges`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Charge<'a> {
    pub bidder_id: &'a str,
    pub revision: u64,
    pub settings_version: u64,
    pub amount: Micros,
    pub needs: Micros,
    pub placements: u32,
    pub key: Option<ChargeKey>,
    /// The keyed hash of the user of its one placement, or 0 if no cap applies.
    pub user: u64,
    /// The [removal](crate::pb::Layout::removal_after) of the shard that it was made out to, or 0.
    pub removal: u32,
}

impl<'a> FromIterator<Charge<'a>> for Charges {
    fn from_iter<I: IntoIterator<Item = Charge<'a>>>(charges: I) -> Self {
        let (mut all, mut last) = (Self::default(), ChargeKey::default());
        for charge in charges {
            push_sparse(&mut all.users, all.count as usize, charge.user);
            push_sparse(&mut all.removed_shards, all.count as usize, charge.removal);
            all.count += 1;
            all.bidder_ids.push_str(charge.bidder_id);
            all.id_lengths.push(charge.bidder_id.len() as u32);
            all.revisions.push(charge.revision);
            all.settings_versions.push(charge.settings_version);
            all.amounts_micros.push(charge.amount.get());
            all.needs_micros.push(if charge.needs > charge.amount {
                charge.needs.get()
            } else {
                0
            });
            all.placements.push(charge.placements);
            let key = charge.key.unwrap_or(ChargeKey { valid_until: 0, ..last });
            all.key_numbers.push(key.number.wrapping_sub(last.number) as i64);
            all.valid_until.push(key.valid_until.wrapping_sub(last.valid_until));
            last = key;
        }
        all
    }
}

impl Charges {
    /// `needs` is never below `amount` in these.
    pub fn iter(&self) -> impl Iterator<Item = Charge<'_>> {
        let (mut ids, mut key) = (self.bidder_ids.as_str(), ChargeKey::default());
        (0..self.count as usize).map_while(move |at| {
            key.number = key.number.wrapping_add(*self.key_numbers.get(at)? as u64);
            key.valid_until = key.valid_until.wrapping_add(*self.valid_until.get(at)?);
            let amount = Micros::clamped(*self.amounts_micros.get(at)?);
            Some(Charge {
                bidder_id: next_text(&mut ids, *self.id_lengths.get(at)?)?,
                revision: *self.revisions.get(at)?,
                settings_version: *self.settings_versions.get(at)?,
                amount,
                needs: amount.max(Micros::clamped(*self.needs_micros.get(at)?)),
                placements: *self.placements.get(at)?,
                key: (key.valid_until != 0).then_some(key),
                user: sparse(&self.users, at),
                removal: sparse(&self.removed_shards, at),
            })
        })
    }

    #[inline]
    pub fn count_placement(&mut self, placement: CountedPlacement) {
        let (CountedPlacement { charge, bid, weight_ppm, billed }, at) =
            (placement, self.counted_charges.len());
        self.counted_charges.push(charge);
        self.counted_bids.push(bid);
        push_sparse(&mut self.counted_weights_ppm, at, weight_ppm);
        push_sparse(&mut self.counted_billed_micros, at, billed.get());
    }

    /// What [`Charges::count_placement`] was given.
    pub fn counted(&self) -> impl Iterator<Item = CountedPlacement> {
        let all = self.counted_charges.iter().zip(&self.counted_bids).enumerate();
        all.map(|(at, (&charge, &bid))| CountedPlacement {
            charge,
            bid,
            weight_ppm: sparse(&self.counted_weights_ppm, at),
            billed: Micros::clamped(sparse(&self.counted_billed_micros, at)),
        })
    }
}

/// A placement that breakdowns or learning count by its bid.
#[derive(Clone, Copy, Debug)]
pub struct CountedPlacement {
    /// A position among the charges.
    pub charge: u32,
    pub bid: u64,
    /// The slot's weight, or 0 if learning does not count it.
    pub weight_ppm: u32,
    /// Its price, under allocation billing.
    pub billed: Micros,
}

impl ChargeResults {
    pub fn count(&self) -> usize {
        self.serials.len()
    }

    pub fn push(&mut self, result: charge_result::Kind) {
        if let charge_result::Kind::Receipt(receipt @ Receipt { serial, day, .. }) = result
            && let usual = *self.usual.get_or_insert(receipt)
            && receipt == (Receipt { serial, day, ..usual })
        {
            self.serials.push(serial);
            self.days.push(day.wrapping_sub(usual.day));
        } else {
            self.unusual.insert(self.count() as u32, ChargeResult { kind: Some(result) });
            self.serials.push(0);
            self.days.push(0);
        }
    }

    pub fn get(&self, at: usize) -> Option<charge_result::Kind> {
        if let Some(unusual) = self.unusual.get(&(at as u32)) {
            return unusual.kind;
        }
        let (usual, serial) = (self.usual?, *self.serials.get(at)?);
        let day = usual.day.wrapping_add(*self.days.get(at)?);
        Some(charge_result::Kind::Receipt(Receipt { serial, day, ..usual }))
    }
}

/// One element of [`IdempotencyRecords`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EncodedRecord<'a> {
    pub key: RequestKey,
    /// An encoded [`IdempotencyRecord`].
    pub record: &'a [u8],
    pub replaces: bool,
}

impl RequestKey {
    /// From a list of halves.
    pub fn all_in(halves: &[u64]) -> impl Iterator<Item = Self> + Clone {
        halves.as_chunks().0.iter().map(|&[high, low]| Self { high, low })
    }
}

impl IdempotencyRecords {
    pub fn push(&mut self, key: RequestKey, record: &IdempotencyRecord) {
        let before = self.records.len();
        record.encode_raw(&mut self.records);
        self.end(key, self.records.len() - before, record.attempt > 0);
    }

    /// Adds a stored record, still encoded.
    pub fn push_recorded(&mut self, key: RequestKey, record: &[u8]) {
        self.records.extend_from_slice(record);
        self.end(key, record.len(), false);
    }

    fn end(&mut self, key: RequestKey, length: usize, replaces: bool) {
        self.count += 1;
        self.keys.extend([key.high, key.low]);
        self.lengths.push(length as u32);
        self.replaces.push(replaces);
    }

    pub fn iter(&self) -> impl Iterator<Item = EncodedRecord<'_>> {
        let mut records = self.records.as_slice();
        let all = RequestKey::all_in(&self.keys).zip(&self.lengths).zip(&self.replaces);
        all.map_while(move |((key, &length), &replaces)| {
            Some(EncodedRecord { key, record: records.split_off(..length as usize)?, replaces })
        })
    }
}
