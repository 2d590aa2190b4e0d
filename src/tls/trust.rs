//! Whether to trust a peer: its certificate must be valid, be meant for its role and come from
//! one of the authorities, and the peer must prove that it has the key.
//!
//! As in Redis, the name that a certificate bears is not checked. Sentinel names primaries by IP
//! address, which certificates seldom hold.

use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime,
};
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    self, CertificateError, DigitallySignedStruct, DistinguishedName, OtherError, RootCertStore,
    SignatureScheme,
};
use webpki::{EndEntityCert, KeyUsage};

use super::certificate::Restated;

type Verdict<T> = Result<T, rustls::Error>;

#[derive(Debug)]
pub struct Trust {
    roots: RootCertStore,
    subjects: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
    admits_anonymous_clients: bool,
}

impl Trust {
    pub fn new(roots: RootCertStore, algorithms: WebPkiSupportedAlgorithms) -> Self {
        Self { subjects: roots.subjects(), roots, algorithms, admits_anonymous_clients: false }
    }

    pub fn admitting_anonymous_clients(self, admits_anonymous_clients: bool) -> Self {
        Self { admits_anonymous_clients, ..self }
    }

    fn check_chain(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        role: KeyUsage,
        now: UnixTime,
    ) -> Verdict<()> {
        let own = restated(own)?;
        let algorithms: Vec<_> = self.algorithms.all.iter().map(|&a| own.signed_with(a)).collect();
        let algorithms: Vec<&dyn SignatureVerificationAlgorithm> =
            algorithms.iter().map(|algorithm| algorithm as _).collect();
        let parsed = EndEntityCert::try_from(&own.der).map_err(refusal)?;
        parsed
            .verify_for_usage(&algorithms, &self.roots.roots, intermediates, now, role, None, None)
            .map(drop)
            .map_err(refusal)
    }
}

fn restated(certificate: &CertificateDer) -> Verdict<Restated> {
    Restated::new(certificate).or(Err(CertificateError::BadEncoding.into()))
}

/// The kind of error decides which alert the peer gets.
fn refusal(error: webpki::Error) -> rustls::Error {
    rustls::Error::InvalidCertificate(match error {
        webpki::Error::UnknownIssuer => CertificateError::UnknownIssuer,
        webpki::Error::CertExpired { .. } => CertificateError::Expired,
        webpki::Error::CertNotValidYet { .. } => CertificateError::NotValidYet,
        webpki::Error::InvalidSignatureForPublicKey => CertificateError::BadSignature,
        other => CertificateError::Other(OtherError(Arc::new(other))),
    })
}

/// The methods that rustls asks of both kinds of verifier.
macro_rules! proof_of_key {
    ($($method:ident),+) => {
        $(fn $method(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            crypto::$method(message, &restated(certificate)?.der, signature, &self.algorithms)
        })+

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        self.check_chain(certificate, intermediates, KeyUsage::server_auth(), now)?;
        Ok(ServerCertVerified::assertion())
    }

    proof_of_key!(verify_tls12_signature, verify_tls13_signature);
}

impl ClientCertVerifier for Trust {
    fn client_auth_mandatory(&self) -> bool {
        !self.admits_anonymous_clients
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.subjects
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Verdict<ClientCertVerified> {
        self.check_chain(certificate, intermediates, KeyUsage::client_auth(), now)?;
        Ok(ClientCertVerified::assertion())
    }

    proof_of_key!(verify_tls12_signature, verify_tls13_signature);
}
