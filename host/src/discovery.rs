//! Plain HTTP for relying parties and probes: PWMA discovery, key sets and health.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use kcs_proto::link::PublishedTenant;
use serde_json::{Map, Value};
use tokio::net::TcpListener;

use crate::Published;

pub(crate) struct Discovery {
    pub(crate) published: Published,
    pub(crate) base_url: String,
    pub(crate) default_tenant: Option<String>,
}

impl Discovery {
    pub(crate) async fn serve(self, listener: TcpListener) {
        let routes = Router::new()
            .route("/healthz", get(health))
            .route("/.well-known/{document}", get(by_host_name))
            .route("/tenants/{tenant}/{document}", get(by_tenant_id))
            .with_state(Arc::new(self));
        if let Err(cause) = axum::serve(listener, routes).await {
            tracing::error!(%cause, "the HTTP server stopped");
        }
    }

    fn tenant(&self, wanted: impl Fn(&PublishedTenant) -> bool) -> Answer<PublishedTenant> {
        let published = self.published.borrow();
        let tenants = &published.as_ref().ok_or(StatusCode::SERVICE_UNAVAILABLE)?.tenants;
        tenants.iter().find(|tenant| wanted(tenant)).cloned().ok_or(StatusCode::NOT_FOUND)
    }

    fn document(&self, tenant: PublishedTenant, name: &str) -> Answer<Response> {
        let body = match name {
            "jwks.json" => tenant.jwks,
            "pwma-configuration" => {
                let mut members: Map<String, Value> =
                    serde_json::from_str(&tenant.configuration)
                        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
                let jwks_uri = format!("{}/tenants/{}/jwks.json", self.base_url, tenant.id);
                members.insert("jwks_uri".into(), jwks_uri.into());
                Value::Object(members).to_string()
            }
            _ => return Err(StatusCode::NOT_FOUND),
        };
        Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
    }
}

type Answer<T> = Result<T, StatusCode>;

async fn health(State(discovery): State<Arc<Discovery>>) -> (StatusCode, &'static str) {
    match *discovery.published.borrow() {
        Some(_) => (StatusCode::OK, "ready\n"),
        None => (StatusCode::SERVICE_UNAVAILABLE, "the enclave is not ready\n"),
    }
}

async fn by_host_name(
    State(discovery): State<Arc<Discovery>>,
    Path(document): Path<String>,
    headers: HeaderMap,
) -> Answer<Response> {
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok());
    let is_issuer = |tenant: &PublishedTenant| {
        let issuer = tenant.issuer.parse::<Uri>().ok();
        let authority = issuer.as_ref().and_then(Uri::authority);
        authority.zip(host).is_some_and(|(authority, host)| authority == host)
    };
    let is_default =
        |tenant: &PublishedTenant| discovery.default_tenant.as_ref() == Some(&tenant.id);
    let tenant = discovery.tenant(is_issuer).or_else(|_| discovery.tenant(is_default))?;
    discovery.document(tenant, &document)
}

async fn by_tenant_id(
    State(discovery): State<Arc<Discovery>>,
    Path((id, document)): Path<(String, String)>,
) -> Answer<Response> {
    discovery.document(discovery.tenant(|tenant| tenant.id == id)?, &document)
}
