//! Reads every page of the admin API's long lists.

use allot_api::v1::admin_service_client::AdminServiceClient;
use allot_api::v1::{
    Bidder, GetReportRequest, GetStatementRequest, GetStatementResponse, ListBiddersRequest,
    ListRefundsRequest, ListWalletsRequest, Refund, ReportRow, Wallet,
};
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

pub async fn wallets(admin: AdminServiceClient<Channel>) -> Result<Vec<Wallet>, Status> {
    all(|page_token| {
        let (mut admin, request) = (admin.clone(), ListWalletsRequest { page_token, page_size: 0 });
        async move {
            let page = admin.list_wallets(request).await?.into_inner();
            Ok((page.wallets, page.next_page_token))
        }
    })
    .await
}

pub async fn refunds(
    admin: AdminServiceClient<Channel>,
    bidder_id: &str,
) -> Result<Vec<Refund>, Status> {
    all(|page_token| {
        let (mut admin, request) =
            (admin.clone(), ListRefundsRequest { page_token, bidder_id: bidder_id.into() });
        async move {
            let page = admin.list_refunds(request).await?.into_inner();
            Ok((page.refunds, page.next_page_token))
        }
    })
    .await
}

/// All the pages as one.
pub async fn statement(
    mut admin: AdminServiceClient<Channel>,
    request: GetStatementRequest,
) -> Result<GetStatementResponse, Status> {
    let mut whole = admin.get_statement(request.clone()).await?.into_inner();
    while !whole.next_page_token.is_empty() {
        let page_token = std::mem::take(&mut whole.next_page_token);
        let page = admin
            .get_statement(GetStatementRequest { page_token, ..request.clone() })
            .await?
            .into_inner();
        whole.lines.extend(page.lines);
        (whole.closing_balance_micros, whole.next_page_token) =
            (page.closing_balance_micros, page.next_page_token);
    }
    Ok(whole)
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
