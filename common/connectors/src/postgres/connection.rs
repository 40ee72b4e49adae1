//! Reaches a server, and sorts its errors into those that pass and those that do not.

use std::fmt::{self, Debug};
use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::Url;
use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_job::Options;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};

use super::tls::{self, Verify};
use crate::service::{CONNECT_TIMEOUT, with_causes};

/// The options that this module reads.
pub(super) const OPTIONS: &[&str] = &["url", "user", "password", "sslmode", "sslrootcert"];

/// A server that says nothing, even to the kernel's probes, is given up after this long.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);

const SSL_MODES: &[(&str, (SslMode, Verify))] = &[
    ("disable", (SslMode::Disable, Verify::Nothing)),
    ("prefer", (SslMode::Prefer, Verify::Nothing)),
    ("require", (SslMode::Require, Verify::Nothing)),
    ("verify-ca", (SslMode::Require, Verify::Authority)),
    ("verify-full", (SslMode::Require, Verify::AuthorityAndHost)),
];

#[derive(Clone)]
pub(super) struct Server {
    pub(super) config: Config,
    pub(super) verify: Verify,
    authority: Option<PathBuf>,
}

impl Server {
    pub(super) fn new(options: &Options, base: &Path) -> Result<Self> {
        let bad_url = |why: &dyn fmt::Display| {
            options.error("url", format_args!("`url` must be like postgresql://HOST:PORT/DATABASE: {why}"))
        };
        let written = options.require("url")?;
        let mut url = Url::parse(written.strip_prefix("jdbc:").unwrap_or(written)).map_err(|error| bad_url(&error))?;

        // The client knows only some of libpq's parameters and none of JDBC's, so those are read here.
        let mut options = options.clone();
        let mut passed_on = Vec::new();
        for (pair, (name, value)) in
            url.query().unwrap_or_default().split('&').filter(|it| !it.is_empty()).zip(url.query_pairs())
        {
            match &*name {
                "sslmode" | "sslrootcert" if options.get(&name).is_some() => {}
                "sslmode" | "sslrootcert" => options.set(&name, value),
                "ssl" if value == "true" && options.get("sslmode").is_none() && !written.contains("sslmode=") => {
                    options.set("sslmode", "verify-full");
                }
                "ssl" => {}
                _ => passed_on.push(pair),
            }
        }
        let query = passed_on.join("&");
        url.set_query(Some(&*query).filter(|query| !query.is_empty()));
        if !matches!(url.scheme(), "postgres" | "postgresql") {
            return Err(bad_url(&"it starts with something else"));
        }
        let mut config: Config = url.as_str().parse().map_err(|error| bad_url(&with_causes(&error)))?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err(bad_url(&"it names no host"));
        }

        let (mode, verify) = options.choice("sslmode", SSL_MODES)?.unwrap_or((SslMode::Prefer, Verify::Nothing));
        let authority = options.get("sslrootcert").filter(|&file| file != "system").map(|file| base.join(file));
        // As in libpq, naming an authority is asking for it to be checked.
        let verify = if options.get("sslrootcert").is_some() { verify.max(Verify::Authority) } else { verify };
        config.ssl_mode(mode).keepalives_idle(SILENCE_TIMEOUT).tcp_user_timeout(SILENCE_TIMEOUT);
        if let Some(user) = options.get("user") {
            config.user(user);
        }
        if let Some(password) = options.get("password") {
            config.password(password);
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        if config.get_application_name().is_none() {
            config.application_name("tidewheel");
        }
        Ok(Self { config, verify, authority })
    }

    /// The connection's own work is spawned on the current runtime.
    pub(super) async fn connect(&self) -> Result<Client> {
        let tls = tls::connector(self.verify, self.authority.as_deref())?;
        // The client's own timeout covers only the socket, and not a server that accepts and then says nothing.
        let connected = tokio::time::timeout(SILENCE_TIMEOUT, self.config.connect(tls)).await;
        let silent = |_| Error::transient(format_args!("{self:?}: no answer"));
        let (client, connection) =
            connected.map_err(silent)?.map_err(|error| classify(&error).at(format_args!("{self:?}")))?;
        tokio::spawn(connection);
        Ok(client)
    }
}

/// What messages call the server. It leaves out the user and the password.
impl Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = self.config.get_ports().first().unwrap_or(&5432);
        match self.config.get_hosts().first() {
            Some(Host::Tcp(host)) => write!(f, "PostgreSQL at {host}:{port}"),
            _ => write!(f, "PostgreSQL on port {port}"),
        }
    }
}

pub(super) fn classify(error: &tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else {
        let text = with_causes(error);
        let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<std::io::Error>());
        // TLS reports a certificate that it does not trust as invalid data.
        let is_outage = error.is_closed() || cause.is_some_and(|cause| cause.kind() != std::io::ErrorKind::InvalidData);
        return Error::new(if is_outage { ErrorKind::Transient } else { ErrorKind::Failed }, text);
    };
    let code = refusal.code();
    // Lost connections, deadlocks, a lack of resources, shutdowns, locks, and a standby that has yet to be promoted.
    let may_pass = ["08", "40", "53", "57P01", "57P02", "57P03", "57P05", "55P03", "25P03", "25006"];
    let kind =
        if may_pass.iter().any(|it| code.code().starts_with(it)) { ErrorKind::Transient } else { ErrorKind::Failed };
    let advice = (*code == SqlState::INVALID_COLUMN_REFERENCE)
        .then_some("give the table a unique index on the columns of `key`");
    let parts = [Some(refusal.message()), refusal.detail(), refusal.where_(), refusal.hint(), advice];
    Error::new(
        kind,
        format_args!("{} (SQLSTATE {})", parts.into_iter().flatten().collect::<Vec<_>>().join("; "), code.code()),
    )
}
