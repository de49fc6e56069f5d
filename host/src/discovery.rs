//! Plain HTTP for relying parties and probes: PWMA discovery, key sets, health and metrics.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use kcs_proto::link::PublishedTenant;
use serde_json::{Map, Value};
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::metrics;

pub(crate) struct Discovery {
    pub(crate) state: watch::Receiver<crate::State>,
    pub(crate) public_url: Option<String>,
    pub(crate) default_tenant: Option<String>,
}

impl Discovery {
    pub(crate) async fn serve(self, listener: TcpListener) {
        let routes = Router::new()
            .route("/healthz", get(health))
            .route("/readyz", get(readiness))
            .route("/metrics", get(prometheus))
            .route("/.well-known/{document}", get(by_host_name))
            .route("/tenants/{tenant}/{document}", get(by_tenant_id))
            .with_state(Arc::new(self));
        if let Err(cause) = axum::serve(listener, routes).await {
            tracing::error!(%cause, "the HTTP server stopped");
        }
    }

    fn tenant(&self, wanted: impl Fn(&PublishedTenant) -> bool) -> Answer<PublishedTenant> {
        let state = self.state.borrow();
        let tenants = &state.publication.as_ref().ok_or(StatusCode::SERVICE_UNAVAILABLE)?.tenants;
        tenants.iter().find(|tenant| wanted(tenant)).cloned().ok_or(StatusCode::NOT_FOUND)
    }

    fn document(
        &self,
        tenant: PublishedTenant,
        name: &str,
        headers: &HeaderMap,
    ) -> Answer<Response> {
        let body = match name {
            "jwks.json" => tenant.jwks,
            "pwma-configuration" => {
                let mut members: Map<String, Value> =
                    serde_json::from_str(&tenant.configuration)
                        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
                let asked_for = || Some(format!("http://{}", host(headers)?));
                let base =
                    self.public_url.clone().or_else(asked_for).ok_or(StatusCode::BAD_REQUEST)?;
                let jwks_uri =
                    format!("{}/tenants/{}/jwks.json", base.trim_end_matches('/'), tenant.id);
                members.insert("jwks_uri".into(), jwks_uri.into());
                Value::Object(members).to_string()
            }
            _ => return Err(StatusCode::NOT_FOUND),
        };
        Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
    }
}

type Answer<T> = Result<T, StatusCode>;

/// Whether an enclave is running, even a blank or draining one.
async fn health(State(discovery): State<Arc<Discovery>>) -> (StatusCode, &'static str) {
    match discovery.state.borrow().publication {
        Some(_) => (StatusCode::OK, "alive\n"),
        None => (StatusCode::SERVICE_UNAVAILABLE, "no enclave is running\n"),
    }
}

async fn readiness(State(discovery): State<Arc<Discovery>>) -> (StatusCode, &'static str) {
    match &*discovery.state.borrow() {
        state if state.is_ready() => (StatusCode::OK, "ready\n"),
        state if state.draining => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "no enclave serves a deployment\n"),
    }
}

async fn prometheus(State(discovery): State<Arc<Discovery>>) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4")],
        metrics::render(&discovery.state.borrow()),
    )
}

async fn by_host_name(
    State(discovery): State<Arc<Discovery>>,
    Path(document): Path<String>,
    headers: HeaderMap,
) -> Answer<Response> {
    let host = host(&headers);
    let is_issuer = |tenant: &PublishedTenant| {
        let issuer = tenant.issuer.parse::<Uri>().ok();
        let authority = issuer.as_ref().and_then(Uri::authority);
        authority.zip(host.as_ref()).is_some_and(|(authority, host)| authority == host)
    };
    let is_default =
        |tenant: &PublishedTenant| discovery.default_tenant.as_ref() == Some(&tenant.id);
    let tenant = discovery.tenant(is_issuer).or_else(|_| discovery.tenant(is_default))?;
    discovery.document(tenant, &document, &headers)
}

async fn by_tenant_id(
    State(discovery): State<Arc<Discovery>>,
    Path((id, document)): Path<(String, String)>,
    headers: HeaderMap,
) -> Answer<Response> {
    discovery.document(discovery.tenant(|tenant| tenant.id == id)?, &document, &headers)
}

fn host(headers: &HeaderMap) -> Option<Authority> {
    headers.get(header::HOST)?.to_str().ok()?.parse().ok()
}
