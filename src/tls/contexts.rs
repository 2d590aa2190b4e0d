//! From the TLS settings and the files that they name to rustls's configurations.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{
    self, ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::certificate::Restated;
use super::trust::Trust;
use super::{Peer, ciphers, curves, keys};
use crate::config::{ClientAuth, Config, TlsVersion, file};

/// An error is one line that names the setting or the file at fault.
type Result<T> = std::result::Result<T, String>;

const NOTHING_TO_OFFER: &str =
    "tls-protocols and tls-ciphers leave nothing to offer; only TLS 1.2 and 1.3 are available";

#[derive(Default)]
pub struct Contexts {
    /// The revision of the settings that these were read for.
    pub revision: u64,
    acceptors: Vec<(Peer, TlsAcceptor)>,
    connectors: Vec<(Peer, TlsConnector)>,
}

impl Contexts {
    pub fn read(config: &Config) -> Result<Self> {
        let (mut acceptors, mut connectors) = (Vec::new(), Vec::new());
        if config.tls_port != 0 {
            acceptors.push((Peer::Client, acceptor(config, config.tls_auth_clients)?));
        }
        if config.tls_replication {
            connectors.push((Peer::Primary, connector(config, "tls-replication")?));
        }
        if config.tls_cluster {
            connectors.push((Peer::Node, connector(config, "tls-cluster")?));
            acceptors.push((Peer::Node, acceptor(config, ClientAuth::Required)?));
        }
        Ok(Self { revision: config.extras.tls_revision, acceptors, connectors })
    }

    pub fn acceptor(&self, peer: Peer) -> Option<TlsAcceptor> {
        self.acceptors.iter().find(|(known, _)| *known == peer).map(|(_, found)| found.clone())
    }

    pub fn connector(&self, peer: Peer) -> Option<TlsConnector> {
        self.connectors.iter().find(|(known, _)| *known == peer).map(|(_, found)| found.clone())
    }
}

fn acceptor(config: &Config, client_auth: ClientAuth) -> Result<TlsAcceptor> {
    let identity = server_identity(config)?.ok_or("TLS needs tls-cert-file and tls-key-file")?;
    let builder = ServerConfig::builder_with_provider(provider(config)?)
        .with_protocol_versions(&versions(config))
        .or(Err(NOTHING_TO_OFFER))?;
    let builder = match client_auth {
        ClientAuth::Off => builder.with_no_client_auth(),
        mode => {
            let trust = trust(config, "tls-auth-clients")?;
            let trust = trust.admitting_anonymous_clients(mode == ClientAuth::Optional);
            builder.with_client_cert_verifier(Arc::new(trust))
        }
    };
    let mut server = builder.with_cert_resolver(identity);
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    server.session_storage = match config.tls_session_cache_size {
        size @ 1.. if config.tls_session_caching => ServerSessionMemoryCache::new(size),
        _ => Arc::new(NoServerSessionStorage {}),
    };
    Ok(Arc::new(server).into())
}

fn connector(config: &Config, needed_by: &str) -> Result<TlsConnector> {
    let builder = ClientConfig::builder_with_provider(provider(config)?)
        .with_protocol_versions(&versions(config))
        .or(Err(NOTHING_TO_OFFER))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(trust(config, needed_by)?));
    let client = match client_identity(config)? {
        Some(identity) => builder.with_client_cert_resolver(identity),
        None => builder.with_no_client_auth(),
    };
    Ok(Arc::new(client).into())
}

fn versions(config: &Config) -> Vec<&'static SupportedProtocolVersion> {
    let known =
        [(TlsVersion::V1_3, &rustls::version::TLS13), (TlsVersion::V1_2, &rustls::version::TLS12)];
    let is_offered =
        |version| config.tls_protocols.is_empty() || config.tls_protocols.contains(&version);
    known
        .into_iter()
        .filter_map(|(version, supported)| is_offered(version).then_some(supported))
        .collect()
}

fn provider(config: &Config) -> Result<Arc<CryptoProvider>> {
    let all = curves::provider();
    Ok(CryptoProvider { cipher_suites: ciphers::chosen(&all.cipher_suites, config)?, ..all }.into())
}

/// A certificate chain with its key, if the settings name one.
type Identity = Option<Arc<SingleCertAndKey>>;

fn server_identity(config: &Config) -> Result<Identity> {
    identity("tls", &config.tls_cert_file, &config.tls_key_file, &config.tls_key_file_pass)
}

fn client_identity(config: &Config) -> Result<Identity> {
    let (chain, key) = (&config.tls_client_cert_file, &config.tls_client_key_file);
    match identity("tls-client", chain, key, &config.tls_client_key_file_pass)? {
        None => server_identity(config),
        own => Ok(own),
    }
}

/// `prefix` is how the names of the three settings start.
fn identity(
    prefix: &str,
    chain: &Option<PathBuf>,
    key: &Option<PathBuf>,
    password: &Option<Vec<u8>>,
) -> Result<Identity> {
    let (chain_path, key_path) = match (chain, key) {
        (None, None) => return Ok(None),
        (Some(chain), Some(key)) => (chain, key),
        (Some(path), None) => return Err(fault(path, "the certificate's key file is not set")),
        (None, Some(path)) => return Err(fault(path, "the key's certificate file is not set")),
    };
    let key = keys::read(&read(key_path)?, password.as_deref())
        .map_err(|cause| fault(key_path, cause))?;
    let chain = certificates(chain_path)?;
    let own = Restated::new(&chain[0]).map_err(|error| fault(chain_path, error))?;
    if key.public_key().is_some_and(|public_key| *public_key != *own.public_key) {
        return Err(format!(
            "cannot use {prefix}-cert-file with {prefix}-key-file: it is for another key"
        ));
    }
    Ok(Some(Arc::new(CertifiedKey::new(chain, key).into())))
}

fn trust(config: &Config, needed_by: &str) -> Result<Trust> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = &config.tls_ca_cert_file {
        certificates(path)?
            .into_iter()
            .try_for_each(|root| roots.add(root))
            .map_err(|error| fault(path, error))?;
    }
    if let Some(folder) = &config.tls_ca_cert_dir {
        // Such a folder also holds other things, such as revocation lists and Kubernetes's links.
        let entries = fs::read_dir(folder).map_err(|error| fault(folder, error))?.flatten();
        roots.add_parsable_certificates(
            entries.flat_map(|entry| certificates(&entry.path())).flatten(),
        );
    }
    if roots.is_empty() {
        return Err(format!(
            "{needed_by} needs a certificate in tls-ca-cert-file or tls-ca-cert-dir"
        ));
    }
    Ok(Trust::new(roots, curves::provider().signature_verification_algorithms))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: std::result::Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(&read(path)?).collect();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| fault(path, "it holds no certificate in PEM"))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    file::read_text(path).map_err(|error| fault(path, error))
}

fn fault(path: &Path, cause: impl Display) -> String {
    format!("cannot use {}: {cause}", path.display())
}
