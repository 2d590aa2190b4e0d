//! The elliptic curve cryptography that *ring* lacks: all of P-521, and signatures over SHA-512.

use std::sync::{Arc, LazyLock};

use p521::ecdh::EphemeralSecret;
use p521::ecdsa::signature::Signer as _;
use p521::ecdsa::signature::hazmat::PrehashVerifier;
use p521::elliptic_curve::Generate;
use p521::{PublicKey, SecretKey};
use pkcs8::EncodePublicKey;
use sha2::{Digest, Sha256, Sha384, Sha512};
use tokio_rustls::rustls::crypto::{
    ActiveKeyExchange, CryptoProvider, SharedSecret, SupportedKxGroup, WebPkiSupportedAlgorithms,
};
use tokio_rustls::rustls::pki_types::{
    AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer,
    alg_id,
};
use tokio_rustls::rustls::sign::{Signer, SigningKey};
use tokio_rustls::rustls::{
    self, Error, NamedGroup, PeerMisbehaved, SignatureAlgorithm, SignatureScheme,
};

/// *ring*'s algorithms, followed by those of this module.
pub fn provider() -> CryptoProvider {
    static PROVIDER: LazyLock<CryptoProvider> = LazyLock::new(|| {
        #[expect(
            deprecated,
            reason = "it lacks only post-quantum key exchange, and is far smaller than aws-lc"
        )]
        let mut provider = rustls::crypto::ring::default_provider();
        let WebPkiSupportedAlgorithms { all, mapping } = provider.signature_verification_algorithms;
        let more = || SIGNATURES.iter().map(|more| more as &dyn SignatureVerificationAlgorithm);
        let over = |hash| more().filter(move |more| more.signature_alg_id() == hash);
        // In TLS 1.2 a scheme names only the hash. TLS 1.3 allows only the first of each list.
        let mut schemes = Vec::new();
        for &(scheme, own) in mapping {
            let both = own.iter().copied().chain(over(own[0].signature_alg_id()));
            schemes.push((scheme, &*Vec::from_iter(both).leak()));
        }
        let over_sha512 = Vec::from_iter(over(alg_id::ECDSA_SHA512)).leak();
        schemes.push((SignatureScheme::ECDSA_NISTP521_SHA512, over_sha512));
        provider.signature_verification_algorithms = WebPkiSupportedAlgorithms {
            all: Vec::from_iter(all.iter().copied().chain(more())).leak(),
            mapping: schemes.leak(),
        };
        provider.kx_groups.push(&P521Group);
        provider
    });
    PROVIDER.clone()
}

type Verify = fn(key: &[u8], digest: &[u8], signature: &[u8]) -> Option<()>;

#[derive(Debug)]
struct Ecdsa {
    curve: AlgorithmIdentifier,
    hash: AlgorithmIdentifier,
    digest: fn(&[u8]) -> [u8; 64],
    verify: Verify,
}

macro_rules! ecdsa {
    ($curve:ident, $curve_id:ident, $hash:ident, $hash_id:ident) => {
        Ecdsa {
            curve: alg_id::$curve_id,
            hash: alg_id::$hash_id,
            digest: widened::<$hash>,
            verify: |key, digest, signature| {
                let key = $curve::ecdsa::VerifyingKey::from_sec1_bytes(key).ok()?;
                let signature = $curve::ecdsa::Signature::from_der(signature).ok()?;
                key.verify_prehash(digest, &signature).ok()
            },
        }
    };
}

/// Of those over SHA-512, the one that TLS 1.3 allows in a handshake must come first.
static SIGNATURES: [Ecdsa; 5] = [
    ecdsa!(p521, ECDSA_P521, Sha512, ECDSA_SHA512),
    ecdsa!(p384, ECDSA_P384, Sha512, ECDSA_SHA512),
    ecdsa!(p256, ECDSA_P256, Sha512, ECDSA_SHA512),
    ecdsa!(p521, ECDSA_P521, Sha384, ECDSA_SHA384),
    ecdsa!(p521, ECDSA_P521, Sha256, ECDSA_SHA256),
];

/// A digest with zeros before it, which is the same number on a curve of more than 512 bits.
fn widened<D: Digest>(message: &[u8]) -> [u8; 64] {
    let (digest, mut wide) = (D::digest(message), [0; 64]);
    wide[64 - digest.len()..].copy_from_slice(&digest);
    wide
}

impl SignatureVerificationAlgorithm for Ecdsa {
    fn verify_signature(
        &self,
        public_key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        (self.verify)(public_key, &(self.digest)(message), signature).ok_or(InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.curve
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.hash
    }
}

#[derive(Clone, Debug)]
pub struct P521Key(p521::ecdsa::SigningKey);

impl P521Key {
    /// Reads PKCS #8 or SEC 1.
    pub fn from_der(der: &[u8]) -> Option<Arc<dyn SigningKey>> {
        SecretKey::from_der(der).ok().map(|key| Arc::new(Self(key.into())) as _)
    }
}

impl SigningKey for P521Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&self.scheme()).then(|| Box::new(self.clone()) as _)
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        Some(PublicKey::from(self.0.verifying_key()).to_public_key_der().ok()?.into_vec().into())
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ECDSA
    }
}

impl Signer for P521Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let signature: p521::ecdsa::Signature =
            self.0.try_sign(message).map_err(|error| Error::General(error.to_string()))?;
        Ok(signature.to_der().as_bytes().into())
    }

    fn scheme(&self) -> SignatureScheme {
        SignatureScheme::ECDSA_NISTP521_SHA512
    }
}

/// Under TLS 1.2, OpenSSL shows a P-521 certificate only to a client that offers this group.
#[derive(Debug)]
struct P521Group;

struct P521Exchange {
    secret: EphemeralSecret,
    public: Box<[u8]>,
}

impl SupportedKxGroup for P521Group {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let secret = EphemeralSecret::try_generate().or(Err(Error::FailedToGetRandomBytes))?;
        Ok(Box::new(P521Exchange { public: secret.public_key().to_sec1_bytes(), secret }))
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}

impl ActiveKeyExchange for P521Exchange {
    fn complete(self: Box<Self>, theirs: &[u8]) -> Result<SharedSecret, Error> {
        // TLS allows only the uncompressed form of a point, which is as long as ours.
        let theirs =
            PublicKey::from_sec1_bytes(theirs).ok().filter(|_| theirs.len() == self.public.len());
        let shared = self.secret.diffie_hellman(&theirs.ok_or(PeerMisbehaved::InvalidKeyShare)?);
        Ok(shared.raw_secret_bytes()[..].into())
    }

    fn pub_key(&self) -> &[u8] {
        &self.public
    }

    fn group(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}
