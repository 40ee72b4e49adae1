//! The server's side of TLS.

use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tidewheel_error::{Error, Result};
use tokio_rustls::TlsAcceptor;

/// A certificate chain and its key.
#[derive(Clone)]
pub struct Identity(pub(crate) TlsAcceptor);

impl Identity {
    /// Reads two PEM files.
    pub fn read(chain_file: &Path, key_file: &Path) -> Result<Self> {
        let unreadable =
            |file: &Path, error| Error::failed(format_args!("cannot read {} as PEM: {error}", file.display()));
        let chain = CertificateDer::pem_file_iter(chain_file).and_then(Iterator::collect);
        let chain = chain.map_err(|error| unreadable(chain_file, error))?;
        let key = PrivateKeyDer::from_pem_file(key_file).map_err(|error| unreadable(key_file, error))?;
        let config = ServerConfig::builder_with_provider(cryptography().into()).with_safe_default_protocol_versions();
        let config = config.map_err(Error::internal)?.with_no_client_auth().with_single_cert(chain, key);
        Ok(Self(Arc::new(config.map_err(Error::failed)?).into()))
    }
}

/// What is behind every TLS connection.
#[expect(deprecated, reason = "the other provider needs more than a C toolchain to build")]
pub fn cryptography() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}
