//! Finds the filters that a request panics on, and answers for the others.
//!
//! Filters share their work, so a panic does not say which one is at fault. Each is tried alone, and
//! the request is then scored with a filter that matches nothing in the place of each that failed.

use allot_ledger::Ledger;
use allot_panics::{Work, attempt, catch};
use allot_protocol::pb::{Filters, ScoreReply, ScoreRequest};
use allot_protocol::{EncodedContext, Filter, Settings};

use crate::Scorer;

const STEPS_PER_TRY: usize = 1 << 10;
const STEPS_PER_PANIC: usize = 1 << 15;

/// A request's slots, and the steps that it may take.
type Allowance = (usize, usize);

impl Scorer {
    /// Lists the offers, and counts the steps.
    pub(crate) fn list_or_isolate(
        &mut self,
        ledger: &Ledger,
        settings: &Settings,
        request: &ScoreRequest,
        allowance: Allowance,
        reply: &mut ScoreReply,
    ) -> usize {
        if let Some(steps) = self.try_listing(ledger, settings, request, allowance, reply) {
            return steps;
        }
        let (sound, failed, steps) = self.try_each(ledger, settings, request, allowance.1);
        // The filters may fail only together. The router asks again for those that get no answer.
        for count in [sound.len(), 1] {
            let filters = Some(filters_of(sound.iter().copied().take(count)));
            let rest = ScoreRequest { filters, ..request.clone() };
            if let Some(more) = self.try_listing(ledger, settings, &rest, allowance, reply) {
                reply.failed_filters = failed;
                return steps + more;
            }
        }
        reply.lists.get_or_insert_default().push([]);
        reply.failed_filters = vec![0];
        steps
    }

    /// After a panic, it leaves the reply without offers.
    fn try_listing(
        &mut self,
        ledger: &Ledger,
        settings: &Settings,
        request: &ScoreRequest,
        allowance: Allowance,
        reply: &mut ScoreReply,
    ) -> Option<usize> {
        let slots = self.cache.slots;
        let steps = attempt(|| self.list_offers(ledger, settings, request, allowance, reply));
        if steps.is_none() {
            let ScoreReply { settings, monotonic_time, .. } = *reply;
            *reply = ScoreReply { settings, monotonic_time, ..ScoreReply::default() };
            self.cache.slots = slots;
            self.cache.forget_all();
        }
        steps
    }

    /// Tries as many filters as the steps allow. Gives those, with a blank for each that failed, the
    /// places of the blanks, and the steps.
    fn try_each<'a>(
        &mut self,
        ledger: &Ledger,
        settings: &Settings,
        request: &'a ScoreRequest,
        most_steps: usize,
    ) -> (Vec<Filter<'a>>, Vec<u32>, usize) {
        let (mut sound, mut failed, mut steps, slots) =
            (Vec::new(), Vec::new(), 0, self.cache.slots);
        for (at, filter) in request.filters.iter().flat_map(Filters::iter).enumerate() {
            if steps > most_steps {
                break;
            }
            let own = |all: &[u32]| Vec::from_iter(all.get(at).copied());
            let alone = ScoreRequest {
                filters: Some(filters_of([filter].into_iter())),
                ranks: own(&request.ranks),
                slots: own(&request.slots),
                least_offers: own(&request.least_offers),
                margin: request.margin,
                ..ScoreRequest::default()
            };
            let (allowance, mut unused) =
                ((alone.slots.iter().sum::<u32>() as usize, most_steps), ScoreReply::default());
            match catch(Work::Scoring, || {
                self.list_offers(ledger, settings, &alone, allowance, &mut unused)
            }) {
                Ok(more) => {
                    sound.push(filter);
                    steps += STEPS_PER_TRY + more;
                }
                Err(_) => {
                    sound.push(Filter { text: "", context: EncodedContext(&[]), ..filter });
                    failed.push(at as u32);
                    steps += STEPS_PER_PANIC;
                    self.cache.forget_all();
                }
            }
        }
        self.cache.slots = slots;
        (sound, failed, steps)
    }
}

fn filters_of<'a>(all: impl Iterator<Item = Filter<'a>>) -> Filters {
    let mut filters = Filters::default();
    all.for_each(|filter| filters.push(filter));
    filters
}
