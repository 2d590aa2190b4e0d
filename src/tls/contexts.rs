//! From the TLS settings and the files that they name to rustls's configurations.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::verify_server_cert_signed_by_trust_anchor;
use tokio_rustls::rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::{
    NoServerSessionStorage, ParsedCertificate, ServerSessionMemoryCache, WebPkiClientVerifier,
};
use tokio_rustls::rustls::{
    self, ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
    SupportedCipherSuite, SupportedProtocolVersion,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::Peer;
use crate::config::{ClientAuth, Config, TlsVersion, file};

/// An error is one line that names the setting or the file at fault.
type Result<T> = std::result::Result<T, String>;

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
    let provider = provider(config)?;
    let identity = Identity::read(&config.tls_cert_file, &config.tls_key_file)?;
    let Identity { chain, key } = identity.ok_or("TLS needs tls-cert-file and tls-key-file")?;
    let verifier = match client_auth {
        ClientAuth::Off => WebPkiClientVerifier::no_client_auth(),
        mode => {
            let roots = authorities(config, "tls-auth-clients")?;
            let builder =
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
            let builder = if mode == ClientAuth::Optional {
                builder.allow_unauthenticated()
            } else {
                builder
            };
            builder.build().map_err(|error| error.to_string())?
        }
    };
    let mut server = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions(config))
        .and_then(|builder| {
            builder.with_client_cert_verifier(verifier).with_single_cert(chain, key)
        })
        .map_err(|error| {
            format!("cannot use tls-cert-file with tls-key-file: {}", explain(&error))
        })?;
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    server.session_storage = match config.tls_session_cache_size {
        size @ 1.. if config.tls_session_caching => ServerSessionMemoryCache::new(size),
        _ => Arc::new(NoServerSessionStorage {}),
    };
    Ok(Arc::new(server).into())
}

fn connector(config: &Config, needed_by: &str) -> Result<TlsConnector> {
    let provider = provider(config)?;
    let roots = authorities(config, needed_by)?;
    let verifier =
        SignedByAuthority { roots, algorithms: provider.signature_verification_algorithms };
    let identity = match Identity::read(&config.tls_client_cert_file, &config.tls_client_key_file)?
    {
        None => Identity::read(&config.tls_cert_file, &config.tls_key_file)?,
        own => own,
    };
    let builder =
        ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions(config));
    let builder = builder
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let client = match identity {
        Some(Identity { chain, key }) => {
            builder.with_client_auth_cert(chain, key).map_err(|error| {
                format!("cannot use the client certificate with its key: {}", explain(&error))
            })?
        }
        None => builder.with_no_client_auth(),
    };
    Ok(Arc::new(client).into())
}

fn explain(error: &rustls::Error) -> String {
    match error.to_string() {
        text if text.contains("UnsupportedCertVersion") => {
            "the certificate is X.509 version 1; issue it again with an extension".into()
        }
        text => text,
    }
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
    #[expect(
        deprecated,
        reason = "it lacks only post-quantum key exchange, and is far smaller than aws-lc"
    )]
    let mut provider = crypto::ring::default_provider();
    if let Some(names) = &config.tls_ciphersuites {
        let (tls13, older): (Vec<_>, _) =
            provider.cipher_suites.iter().partition(|suite| suite.tls13().is_some());
        // rustls says TLS13_ where the standard and OpenSSL say TLS_.
        let standard_name =
            |suite: &SupportedCipherSuite| format!("{:?}", suite.suite()).replace("TLS13_", "TLS_");
        let find = |name: &str| {
            let suite = tls13.iter().find(|suite| standard_name(suite).eq_ignore_ascii_case(name));
            suite.copied().ok_or_else(|| format!("tls-ciphersuites: {name} is not available"))
        };
        provider.cipher_suites =
            names.split(':').map(find).chain(older.into_iter().map(Ok)).collect::<Result<_>>()?;
    }
    Ok(provider.into())
}

struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl Identity {
    fn read(chain: &Option<PathBuf>, key: &Option<PathBuf>) -> Result<Option<Self>> {
        match (chain, key) {
            (None, None) => Ok(None),
            (Some(chain), Some(key)) => {
                let no_key = |_| fault(key, "it holds no unencrypted private key in PEM");
                let key = PrivateKeyDer::from_pem_slice(&read(key)?).map_err(no_key)?;
                Ok(Some(Self { chain: certificates(chain)?, key }))
            }
            (Some(path), None) => Err(fault(path, "the certificate's key file is not set")),
            (None, Some(path)) => Err(fault(path, "the key's certificate file is not set")),
        }
    }
}

fn authorities(config: &Config, needed_by: &str) -> Result<RootCertStore> {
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
    Ok(roots)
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

/// Trusts a primary with a valid certificate from one of the authorities, whatever name it bears.
///
/// Redis does the same. Sentinel names primaries by IP address, which certificates seldom hold.
#[derive(Debug)]
struct SignedByAuthority {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

type Verdict<T> = std::result::Result<T, rustls::Error>;

impl ServerCertVerifier for SignedByAuthority {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        let certificate = ParsedCertificate::try_from(certificate)?;
        verify_server_cert_signed_by_trust_anchor(
            &certificate,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
