//! Serves HTTP/1.1 within bounds, so that a crowd here cannot take the files that the relay needs.

use std::collections::VecDeque;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::task::{AbortHandle, JoinSet};

/// Past this many the oldest is cut, so idle ones cannot keep a probe out.
const MAX_CONNECTIONS: usize = 1024;
const MAX_HEAD_BYTES: usize = 64 << 10;
/// Longer than the minute for which a balancer commonly keeps an idle connection.
const HEAD_TIME: Duration = Duration::from_secs(75);

pub(crate) async fn serve(listener: TcpListener, routes: Router) {
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).max_buf_size(MAX_HEAD_BYTES);
    let (mut connections, mut by_age) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => TokioIo::new(stream),
            Err(cause) => {
                crate::back_off(cause).await;
                continue;
            }
        };
        while let Some(ended) = connections.try_join_next_with_id() {
            if let Ok((id, _)) = ended {
                by_age.retain(|connection| connection.id() != id);
            }
        }
        if by_age.len() >= MAX_CONNECTIONS {
            by_age.pop_front().inspect(AbortHandle::abort);
        }
        let service = TowerToHyperService::new(routes.clone());
        by_age.push_back(connections.spawn(server.serve_connection(stream, service)));
    }
}
