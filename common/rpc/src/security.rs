//! The token and the certificates, as the user gives them.

use std::path::{Path, PathBuf};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tidewheel_error::{Error, Result};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

/// How a process guards its connections. The default allows loopback only.
#[derive(Clone, Default)]
pub struct Security {
    /// The secret that every caller must present.
    pub token: Option<String>,
    /// Allows listening beyond loopback with no token.
    pub insecure: bool,
    /// A PEM file with this process's certificate chain.
    pub tls_cert: Option<PathBuf>,
    /// A PEM file with its private key.
    pub tls_key: Option<PathBuf>,
    /// A PEM file with the authorities that vouch for other processes. The default is `tls_cert` itself.
    pub tls_ca: Option<PathBuf>,
}

impl Security {
    pub(crate) fn client_tls(&self) -> Result<Option<ClientTlsConfig>> {
        let Some(path) = self.tls_ca.as_ref().or(self.tls_cert.as_ref()) else { return Ok(None) };
        Ok(Some(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read_certificates(path)?))))
    }

    pub(crate) fn server_tls(&self) -> Result<Option<ServerTlsConfig>> {
        match (&self.tls_cert, &self.tls_key) {
            (Some(cert), Some(key)) => {
                Ok(Some(ServerTlsConfig::new().identity(Identity::from_pem(read_certificates(cert)?, read(key)?))))
            }
            (None, None) => Ok(None),
            _ => Err(Error::refused("--tls-cert and --tls-key go together: give both or neither")),
        }
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|error| Error::refused(format_args!("cannot read {}: {error}", path.display())))
}

fn read_certificates(path: &Path) -> Result<Vec<u8>> {
    let pem = read(path)?;
    match CertificateDer::from_pem_slice(&pem) {
        Ok(_) => Ok(pem),
        Err(error) => Err(Error::refused(format_args!("{} holds no PEM certificate: {error}", path.display()))),
    }
}
