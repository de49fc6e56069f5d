//! An instance metadata service that insists on version 2.

use std::sync::Arc;

use axum::Router;
use axum::extract::State as Shared;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{get, put};
use serde_json::json;

use super::cloud::State;

const ROLES: &str = "/latest/meta-data/iam/security-credentials/";
const ROLE: &str = "kcs-host";
const SIX_HOURS: u64 = 21_600;

type Answer = Result<String, StatusCode>;

pub(super) fn routes(state: Arc<State>) -> Router {
    Router::new()
        .route("/latest/api/token", put(session))
        .route(ROLES, get(roles))
        .route(&format!("{ROLES}{ROLE}"), get(credentials))
        .with_state(state)
}

async fn session(Shared(state): Shared<Arc<State>>, headers: HeaderMap) -> Answer {
    let lifetime = headers.get("x-aws-ec2-metadata-token-ttl-seconds");
    match lifetime.and_then(|seconds| seconds.to_str().ok()?.parse().ok()) {
        Some(1..=SIX_HOURS) => Ok(state.secret_for("session")),
        _ => Err(StatusCode::BAD_REQUEST),
    }
}

async fn roles(Shared(state): Shared<Arc<State>>, headers: HeaderMap) -> Answer {
    admit(&state, &headers).map(|()| ROLE.to_owned())
}

async fn credentials(Shared(state): Shared<Arc<State>>, headers: HeaderMap) -> Answer {
    admit(&state, &headers)?;
    let (current, now) = (state.credentials(state.changing().generation), state.clock.now());
    let document = json!({
        "Code": "Success",
        "LastUpdated": now.to_string(),
        "Type": "AWS-HMAC",
        "AccessKeyId": current.access_key_id,
        "SecretAccessKey": current.secret_access_key,
        "Token": current.token,
        "Expiration": now.plus(SIX_HOURS).to_string(),
    });
    Ok(format!("{document:#}"))
}

fn admit(state: &State, headers: &HeaderMap) -> Result<(), StatusCode> {
    match headers.get("x-aws-ec2-metadata-token") {
        Some(token) if *token == state.secret_for("session") => {}
        _ => return Err(StatusCode::UNAUTHORIZED),
    }
    if state.changing().role_detached { Err(StatusCode::NOT_FOUND) } else { Ok(()) }
}
