//! The HTTP routes, and the guard in front of them.

use std::collections::HashMap;
use std::net::IpAddr;

use axum::extract::{Query, Request, State};
use axum::http::header::{self, HeaderMap, HeaderName, HeaderValue};
use axum::http::{StatusCode, uri};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tidewheel_error::{Context, ErrorKind, Result};
use tidewheel_http::Identity;
use tidewheel_rpc::{Network, Security};
use tokio::net::TcpListener;

use super::{Detail, cluster_json, metrics, progress_json};
use crate::Observer;

/// How many of each query's batches the charts and the progress route show.
const HISTORY: u32 = 100;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const PAGE: [(&str, &str, &str); 7] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/page.js", SCRIPT, include_str!("page/page.js")),
    ("/chart.js", SCRIPT, include_str!("page/chart.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/format.js", SCRIPT, include_str!("page/format.js")),
];

/// The browser itself then refuses inline scripts and anything from another server.
const SAFETY_HEADERS: [(HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

/// The web page, the JSON routes and the metrics. All are read-only.
pub struct WebServer {
    socket: TcpListener,
    identity: Option<Identity>,
    guard: Guard,
}

impl WebServer {
    /// Takes the address under the same rules as every other service, so that a bad one is refused before a job starts.
    pub fn bind(address: &str, security: &Security, network: &Network) -> Result<Self> {
        let files = security.tls_cert.as_ref().zip(security.tls_key.as_ref());
        let identity = files.map(|(chain, key)| Identity::read(chain, key)).transpose();
        let identity = identity.map_err(|error| error.with_kind(ErrorKind::Refused));
        let _runtime = network.runtime().enter();
        Ok(Self {
            socket: TcpListener::from_std(network.listen(address)?.into_socket())?,
            identity: identity.at(|| "--tls-cert and --tls-key cannot be used")?,
            guard: Guard { network: network.clone(), local_only: security.token.is_none() && !security.insecure },
        })
    }

    /// Serves what `observer` sees, for as long as the network's runtime lives.
    pub fn serve(self, observer: Observer) -> Result<()> {
        let scheme = if self.identity.is_some() { "https" } else { "http" };
        tracing::info!("the web page is at {scheme}://{}", self.socket.local_addr()?);
        let runtime = self.guard.network.runtime().clone();
        let mut routes = Router::new()
            .route("/api/status", get(status))
            .route("/api/progress", get(progress))
            .route("/metrics", get(prometheus));
        for (path, media_type, content) in PAGE {
            routes = routes.route(path, get(move || async move { ([(header::CONTENT_TYPE, media_type)], content) }));
        }
        let routes = routes.layer(middleware::from_fn_with_state(self.guard, guard)).with_state(observer);
        runtime.spawn(tidewheel_http::serve(self.socket, self.identity, routes, std::future::pending()));
        Ok(())
    }
}

async fn status(State(observer): State<Observer>) -> Json<Value> {
    Json(cluster_json(&observer.status(HISTORY).await, Detail::Charts))
}

/// The recent batches of every query, or of those that `job` and `query` name.
async fn progress(State(observer): State<Observer>, Query(filter): Query<HashMap<String, String>>) -> Json<Value> {
    let wanted = |key: &str, name: &String| filter.get(key).is_none_or(|only| only == name);
    let mut reports = Vec::new();
    for job in observer.status(HISTORY).await.jobs.iter().filter(|job| wanted("job", &job.name)) {
        for batch in job.queries.iter().filter(|query| wanted("query", &query.name)).flat_map(|query| &query.progress) {
            let mut report = progress_json(batch);
            report["job"] = json!(job.name);
            reports.push(report);
        }
    }
    Json(reports.into())
}

async fn prometheus(State(observer): State<Observer>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics::render(&observer.status(1).await))
}

#[derive(Clone)]
struct Guard {
    network: Network,
    /// With no token, only the address keeps others out. A site that points its own name at 127.0.0.1 could
    /// then read these routes through its visitor's browser, so the request must name this machine.
    local_only: bool,
}

async fn guard(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let mut response = if !guard.network.accepts(&presented_token(request.headers()).unwrap_or_default()) {
        let challenge =
            [(header::WWW_AUTHENTICATE, "Basic realm=\"Tidewheel: any user name, and the token as the password\"")];
        (StatusCode::UNAUTHORIZED, challenge, "Give the token as a bearer token, or as the password.\n").into_response()
    } else if guard.local_only && !request.headers().get(header::HOST).is_none_or(names_this_machine) {
        (StatusCode::FORBIDDEN, "With no token set, this server answers only as localhost.\n").into_response()
    } else {
        next.run(request).await
    };
    response.headers_mut().extend(SAFETY_HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// A bearer token, as programs send, or the password that a browser asked its user for.
fn presented_token(headers: &HeaderMap) -> Option<String> {
    let (scheme, credentials) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return scheme.eq_ignore_ascii_case("bearer").then(|| credentials.to_owned());
    }
    let pair = String::from_utf8(BASE64_STANDARD.decode(credentials).ok()?).ok()?;
    Some(pair.split_once(':')?.1.to_owned())
}

fn names_this_machine(host: &HeaderValue) -> bool {
    uri::Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
    })
}
