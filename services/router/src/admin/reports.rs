//! Reports, gathered from the shards that own their bidders.

use allot_api::v1::{
    Breakdown, GetHistoryResponse, GetReportRequest, GetReportResponse, ReportRow,
};
use allot_auction::BidderId;
use allot_protocol::pb::{ReadResult, read};
use allot_protocol::{BreakdownPage, History, limits};
use tonic::Status;

use super::pages::{check_days, first_page, page};
use crate::Router;

impl Router {
    pub async fn history(&self) -> Result<GetHistoryResponse, Status> {
        self.send_traffic();
        let (mut sum, mut time) = (History::default(), 0);
        for result in self.read_all(read::Kind::History(true)).await? {
            sum.extend(result.history);
            time = result.time.max(time);
        }
        Ok(GetHistoryResponse { quarters: sum.quarters().into(), time })
    }

    pub async fn report(&self, mut request: GetReportRequest) -> Result<GetReportResponse, Status> {
        let size =
            page(&mut request.page_size, &request.page_token, limits::REPORT_BIDDERS_PER_PAGE)?;
        check_days(&request.first_day, &request.last_day)?;
        let by = Breakdown::try_from(request.by).map_err(|_| {
            Status::invalid_argument(format!("breakdown {} is not known", request.by))
        })?;
        if by != Breakdown::Unspecified && !request.page_token.is_empty() {
            request.page_token.parse::<BreakdownPage>().map_err(Status::invalid_argument)?;
        }
        let results = match request.bidder_id.is_empty() {
            true => self.read_all(read::Kind::Report(request.clone())).await?,
            false => {
                let ask = |shard| self.read(shard, read::Kind::Report(request.clone()));
                vec![self.at_owner(&request.bidder_id, ask).await?]
            }
        };
        if by != Breakdown::Unspecified {
            return Ok(page_of_breakdown(results));
        }
        let rows = results.into_iter().flat_map(|result| result.rows).collect();
        let (rows, next_page_token) = match request.bidder_id.is_empty() {
            true => first_page(rows, size, |row| &row.bidder_id),
            false => (rows, String::new()),
        };
        Ok(GetReportResponse { rows, next_page_token })
    }
}

/// The page ends where the first shard's does.
fn page_of_breakdown(results: Vec<ReadResult>) -> GetReportResponse {
    let place = |row: &ReportRow| (BidderId::from(&*row.bidder_id), row.day.clone());
    let ends = results.iter().filter(|it| it.has_more_rows).filter_map(|it| it.rows.last());
    let end = ends.map(place).min();
    let mut rows: Vec<_> = results.into_iter().flat_map(|result| result.rows).collect();
    rows.sort_by_cached_key(|row| BidderId::from(&*row.bidder_id));
    rows.truncate(rows.partition_point(|row| end.as_ref().is_none_or(|end| place(row) <= *end)));
    GetReportResponse {
        rows,
        next_page_token: end.map(|(id, day)| format!("{day} {id}")).unwrap_or_default(),
    }
}
