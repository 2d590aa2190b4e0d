//! Just enough of X.509 to present the certificates that OpenSSL takes in a form that webpki does.
//!
//! webpki follows the rules of the public web, and so refuses two kinds of peer certificate that
//! are common between private servers: version 1, and one that is marked as an authority, as a
//! self-signed one is. Such a certificate is *restated*: made version 3, without that mark. All else
//! in it stays, and webpki checks all of it. Only its issuer's signature is checked against the
//! bytes that were really signed. Nothing but a peer's own certificate is ever restated, and the
//! result can vouch for no other.

use pkcs8::ObjectIdentifier;
use pkcs8::der::asn1::AnyRef;
use pkcs8::der::{self, Decode, Encode, Tag, TagNumber, Tagged};
use tokio_rustls::rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
};

const VERSION: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(0) };
const EXTENSIONS: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(3) };
/// The INTEGER 2, as versions count from 0.
const VERSION_3: &[u8] = &[0x02, 0x01, 0x02];
const BASIC_CONSTRAINTS: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.19");
const KEY_USAGE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.15");
/// digitalSignature, keyEncipherment and keyAgreement, in the first byte of a key usage.
const HANDSHAKE_USAGES: u8 = 0b1010_1000;
/// The serial number, the algorithm, the issuer, the validity, the subject and its key.
const BASIC_FIELDS: usize = 6;

pub struct Restated {
    pub der: CertificateDer<'static>,
    /// The SubjectPublicKeyInfo.
    pub public_key: Vec<u8>,
    /// The part that a signature covers, as it is now and as it was.
    body: Vec<u8>,
    signed_body: Vec<u8>,
}

impl Restated {
    pub fn new(certificate: &[u8]) -> der::Result<Self> {
        let malformed = || Tag::Sequence.value_error();
        let [signed, algorithm, signature] = parts(certificate)?[..] else {
            return Err(malformed().into());
        };
        let signed_body = signed.to_der()?;
        let mut fields = parts(&signed_body)?;
        if fields.len() == BASIC_FIELDS && fields[0].tag() != VERSION {
            fields.insert(0, AnyRef::new(VERSION, VERSION_3)?);
        }
        let public_key = fields.get(BASIC_FIELDS).ok_or_else(malformed)?.to_der()?;
        let extensions = fields.pop_if(|field| field.tag() == EXTENSIONS);
        let extensions =
            extensions.map(|all| without_basic_constraints(all.value())).transpose()?;
        if let Some(Some(extensions)) = &extensions {
            fields.push(AnyRef::new(EXTENSIONS, extensions)?);
        }
        let body = fields.to_der()?;
        let der = [AnyRef::from_der(&body)?, algorithm, signature].to_der()?.into();
        Ok(Self { der, public_key, body, signed_body })
    }

    /// `algorithm`, for checking a chain that starts with this certificate.
    pub fn signed_with<'a>(
        &'a self,
        algorithm: &'a dyn SignatureVerificationAlgorithm,
    ) -> impl SignatureVerificationAlgorithm {
        AsSigned { algorithm, body: &self.body, signed_body: &self.signed_body }
    }
}

/// The members of a SEQUENCE.
fn parts(sequence: &[u8]) -> der::Result<Vec<AnyRef<'_>>> {
    Vec::from_der(sequence)
}

/// Gives nothing if no other extension is left, as a list of them may not be empty.
///
/// webpki does not look at key usage, so an authority whose key is not for handshakes keeps its
/// mark, and is refused for that.
fn without_basic_constraints(extensions: &[u8]) -> der::Result<Option<Vec<u8>>> {
    let (mut kept, id) = (parts(extensions)?, BASIC_CONSTRAINTS.to_der()?);
    if allows_handshakes(&kept)? {
        kept.retain(|extension| !extension.value().starts_with(&id));
    }
    (!kept.is_empty()).then(|| kept.to_der()).transpose()
}

fn allows_handshakes(extensions: &[AnyRef<'_>]) -> der::Result<bool> {
    let id = KEY_USAGE.to_der()?;
    let Some(usage) = extensions.iter().find(|extension| extension.value().starts_with(&id)) else {
        return Ok(true);
    };
    let usage = usage.to_der()?;
    // The last part holds a BIT STRING: its tag, its length, the count of unused bits, the bits.
    let bits = parts(&usage)?.last().and_then(|part| part.value().get(3).copied());
    Ok(bits.is_some_and(|bits| bits & HANDSHAKE_USAGES != 0))
}

#[derive(Debug)]
struct AsSigned<'a> {
    algorithm: &'a dyn SignatureVerificationAlgorithm,
    body: &'a [u8],
    signed_body: &'a [u8],
}

impl SignatureVerificationAlgorithm for AsSigned<'_> {
    fn verify_signature(
        &self,
        public_key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let message = if message == self.body { self.signed_body } else { message };
        self.algorithm.verify_signature(public_key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}
