//! What a request asks for besides its query.

use allot_api::v1::{AllocateRequest, Candidate, ExplainRequest};
use allot_auction::Micros;
use allot_import::{Query, parse_candidate, parse_slot_weight};

use crate::values::{self, AuctionFlags};

#[derive(Clone, clap::Args)]
pub struct RequestFlags {
    #[command(flatten)]
    pub auction: AuctionFlags,
    /// An ad to put forward, perhaps with its click rate and quality, as in boot-7@2%*0.8; may be repeated
    #[arg(long = "candidate", visible_alias = "candidates", value_name = "AD", value_delimiter = ',', value_parser = parse_candidate)]
    candidates: Vec<Candidate>,
    /// Let only candidates win
    #[arg(long)]
    candidates_only: bool,
    /// A label such as country:de; may be repeated
    #[arg(long = "label", visible_alias = "labels", value_name = "LABEL", value_delimiter = ',')]
    labels: Vec<String>,
    /// The user that frequency caps count by
    #[arg(long, visible_alias = "user", value_name = "ID")]
    user_id: Option<String>,
    /// How often each slot is seen, such as 1,0.6,0.4
    #[arg(long, value_name = "W,W,...", value_delimiter = ',', value_parser = parse_slot_weight)]
    slot_weights: Vec<u32>,
    /// The least price of a click
    #[arg(long, value_name = "AMOUNT", default_value = "0", value_parser = values::amount)]
    #[arg(allow_negative_numbers = true)]
    click_reserve: Micros,
}

impl RequestFlags {
    pub const ONE_SLOT: Self = Self {
        auction: AuctionFlags { slots: 1, reserve: Micros::ZERO },
        candidates: Vec::new(),
        candidates_only: false,
        labels: Vec::new(),
        user_id: None,
        slot_weights: Vec::new(),
        click_reserve: Micros::ZERO,
    };

    pub fn request(&self, query: String) -> AllocateRequest {
        let Self {
            auction,
            candidates,
            candidates_only,
            labels,
            user_id,
            slot_weights,
            click_reserve,
        } = self.clone();
        AllocateRequest {
            query,
            slots: auction.slots,
            reserve_micros: auction.reserve.get(),
            request_id: String::new(),
            candidates,
            candidates_only,
            labels,
            user_id: user_id.unwrap_or_default(),
            slot_weights_ppm: slot_weights,
            click_reserve_micros: click_reserve.get(),
        }
    }

    /// A line's candidates and labels join those of the flags. Its user and weights replace theirs,
    /// and the higher click reserve counts.
    pub fn request_of(&self, Query { text, context, .. }: Query) -> AllocateRequest {
        let mut request = self.request(text);
        if let Some(mut own) = context {
            own.candidates.append(&mut request.candidates);
            request.candidates = own.candidates;
            request.candidates_only |= own.candidates_only;
            request.labels.extend(own.labels);
            request.click_reserve_micros =
                request.click_reserve_micros.max(own.click_reserve_micros);
            if !own.user_id.is_empty() {
                request.user_id = own.user_id;
            }
            if !own.slot_weights_ppm.is_empty() {
                request.slot_weights_ppm = own.slot_weights_ppm;
            }
        }
        request
    }

    pub fn explanation(&self, query: String) -> ExplainRequest {
        let AllocateRequest {
            query,
            slots,
            reserve_micros,
            request_id: _,
            candidates,
            candidates_only,
            labels,
            user_id,
            slot_weights_ppm,
            click_reserve_micros,
        } = self.request(query);
        ExplainRequest {
            query,
            slots,
            reserve_micros,
            candidates,
            candidates_only,
            labels,
            user_id,
            slot_weights_ppm,
            click_reserve_micros,
        }
    }
}
