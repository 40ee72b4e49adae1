//! Calling other processes.

use std::time::Duration;

use http::uri::Authority;
use tidewheel_error::{Error, Result};
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Endpoint;
use tonic::{Code, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::guard::Present;
use crate::{CONNECTION_WINDOW_BYTES, Network, STREAM_WINDOW_BYTES};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A connection that has calls under way is pinged this often, and closed if no answer comes in time.
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(2);
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(10);

/// A transport for any generated client. It connects when first used, and again after a failure.
pub type Channel = InterceptedService<tonic::transport::Channel, Present>;

impl Network {
    /// A channel to `address`, which is a host and a port.
    pub fn connect(&self, address: &str) -> Result<Channel> {
        let refuse = |why: &str| Error::refused(format_args!("`{address}` is not an address: {why}"));
        let authority = (address.parse::<Authority>().ok().filter(|authority| authority.port_u16().is_some()))
            .ok_or_else(|| refuse("write it as HOST:PORT"))?;
        let scheme = if self.0.client_tls.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{authority}"))
            .map_err(|error| refuse(&causes(&error)))?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_nodelay(true)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        if let Some(tls) = &self.0.client_tls {
            let tls = tls.clone().domain_name(authority.host().trim_matches(['[', ']'])).timeout(PING_TIMEOUT);
            endpoint = endpoint.tls_config(tls).map_err(|error| refuse(&causes(&error)))?;
        }
        let _runtime = self.0.runtime.enter();
        Ok(InterceptedService::new(endpoint.connect_lazy(), Present(self.0.token.clone())))
    }
}

/// The failure of a call to `peer`. It is transient, unless the same call could never succeed.
pub fn call_error(peer: impl std::fmt::Display, status: &Status) -> Error {
    let cause = std::error::Error::source(status).map_or_else(|| status.message().to_owned(), causes);
    match status.code() {
        Code::Unauthenticated => Error::refused(format_args!(
            "{peer} refused the call: {cause}; give the cluster's token with --token or TIDEWHEEL_TOKEN"
        )),
        Code::Unimplemented => Error::refused(format_args!("{peer} is another kind of server: check the address")),
        Code::OutOfRange => Error::failed(format_args!("a message for {peer} is too large: {cause}")),
        _ if cause.contains("invalid peer certificate") => {
            Error::refused(format_args!("{peer} is not trusted: {cause}; check --tls-ca and the host's name"))
        }
        _ => Error::transient(format_args!("cannot reach {peer}: {cause}")),
    }
}

/// Asks the standard gRPC health service of `peer`, and waits no longer than `timeout`.
pub async fn check_health(peer: &str, channel: Channel, timeout: Duration) -> Result<()> {
    let mut client = HealthClient::new(channel);
    match tokio::time::timeout(timeout, client.check(HealthCheckRequest::default())).await {
        Ok(Ok(reply)) if reply.get_ref().status() == ServingStatus::Serving => Ok(()),
        Ok(Ok(_)) => Err(Error::transient(format_args!("{peer} is not serving"))),
        Ok(Err(status)) => Err(call_error(peer, &status)),
        Err(_) => Err(Error::transient(format_args!("{peer} did not answer within {timeout:?}"))),
    }
}

/// The innermost cause, since transport errors say nothing useful themselves.
pub(crate) fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}
