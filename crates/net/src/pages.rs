//! Reads every page of the admin API's long lists.

use allot_api::v1::admin_service_client::AdminServiceClient;
use allot_api::v1::{Bidder, GetReportRequest, ListBiddersRequest, ReportRow};
use tonic::Status;
use tonic::transport::Channel;

pub async fn bidders(admin: AdminServiceClient<Channel>) -> Result<Vec<Bidder>, Status> {
    all(|page_token| {
        let (mut admin, request) = (admin.clone(), ListBiddersRequest { page_token, page_size: 0 });
        async move {
            let page = admin.list_bidders(request).await?.into_inner();
            Ok((page.bidders, page.next_page_token))
        }
    })
    .await
}

pub async fn report(
    admin: AdminServiceClient<Channel>,
    request: GetReportRequest,
) -> Result<Vec<ReportRow>, Status> {
    all(|page_token| {
        let (mut admin, request) =
            (admin.clone(), GetReportRequest { page_token, ..request.clone() });
        async move {
            let page = admin.get_report(request).await?.into_inner();
            Ok((page.rows, page.next_page_token))
        }
    })
    .await
}

/// `page` is given a page's token, and returns its items and the token of the next page.
async fn all<T, F: Future<Output = Result<(Vec<T>, String), Status>>>(
    page: impl Fn(String) -> F,
) -> Result<Vec<T>, Status> {
    let (mut all, mut token) = page(String::new()).await?;
    while !token.is_empty() {
        let items;
        (items, token) = page(token).await?;
        all.extend(items);
    }
    Ok(all)
}
