use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bidder, query};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_response::MessageResponse,
};

#[tokio::test]
async fn pages_of_any_size_list_every_bidder_once_in_tie_order() {
    let cluster = TestCluster::start(3).await;
    let ids: Vec<_> = (0..120).map(|number| number.to_string()).collect();
    cluster.put(ids.iter().map(|id| bidder(id, "9").bids(id, "1"))).await;
    for _ in 0..2 {
        cluster.batch(ids.iter().map(|id| query(id)).collect()).await;
        cluster.advance(24 * 3600).await;
    }
    for page_size in [0, 7, 60] {
        let (mut listed, mut request) =
            (Vec::new(), ListBiddersRequest { page_size, ..Default::default() });
        while listed.is_empty() || !request.page_token.is_empty() {
            let page = cluster.admin().list_bidders(request.clone()).await.unwrap().into_inner();
            listed.extend(page.bidders.into_iter().map(|bidder| bidder.id));
            request.page_token = page.next_page_token;
        }
        assert_eq!(listed, ids);
    }
    let rows: Vec<_> =
        cluster.report().await.unwrap().into_iter().map(|row| (row.bidder_id, row.day)).collect();
    let days = |id: &String| ["2026-03-01", "2026-03-02"].map(|day| (id.clone(), day.to_owned()));
    assert_eq!(rows, ids.iter().flat_map(days).collect::<Vec<_>>());

    let request = GetReportRequest {
        bidder_id: "7".into(),
        first_day: "2026-03-02".into(),
        ..Default::default()
    };
    assert_eq!(cluster.admin().get_report(request).await.unwrap().into_inner().rows.len(), 1);
}

#[tokio::test]
async fn changes_of_settings_that_race_are_all_kept() {
    let cluster = TestCluster::start(3).await;
    let hold = UpdateSettingsRequest { hold_seconds: Some(7), ..Default::default() };
    let reserve = UpdateSettingsRequest { reserve_micros: Some(9), ..Default::default() };
    tokio::join!(cluster.routers[0].configure(hold), cluster.routers[1].configure(reserve));
    let settings = cluster
        .admin()
        .get_settings(GetSettingsRequest {})
        .await
        .unwrap()
        .into_inner()
        .settings
        .unwrap();
    assert_eq!((settings.version, settings.hold_seconds, settings.reserve_micros), (2, 7, 9));
}

#[tokio::test]
async fn a_router_answers_health_checks_and_reflection() {
    let cluster = TestCluster::start(1).await;
    for service in ["", "allot.v1.AllocationService"] {
        let health = HealthClient::new(cluster.channel.clone())
            .check(HealthCheckRequest { service: service.into() })
            .await;
        assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);
    }
    let list = ServerReflectionRequest {
        message_request: Some(MessageRequest::ListServices(String::new())),
        ..Default::default()
    };
    let mut client = ServerReflectionClient::new(cluster.channel.clone());
    let mut replies =
        client.server_reflection_info(tokio_stream::once(list)).await.unwrap().into_inner();
    let Some(MessageResponse::ListServicesResponse(list)) =
        replies.message().await.unwrap().unwrap().message_response
    else {
        panic!("the reply lists services");
    };
    for name in ["allot.v1.AllocationService", "allot.v1.AdminService"] {
        assert!(list.service.iter().any(|service| service.name == name), "{list:?}");
    }
}
