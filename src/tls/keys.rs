//! Private keys, in each form of PEM that OpenSSL writes, encrypted or not.

use std::sync::Arc;

use aes::{Aes128, Aes192, Aes256};
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, KeyInit, KeyIvInit};
use des::TdesEde3;
use md5::{Digest, Md5};
use pkcs8::EncryptedPrivateKeyInfoRef;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::sign::SigningKey;

use super::curves::{self, P521Key};

type Result<T> = std::result::Result<T, &'static str>;

const NO_PASSWORD: &str = "the key is encrypted, and its -pass setting is not given";
const WRONG_PASSWORD: &str = "the password does not decrypt the key";
const UNKNOWN_CIPHER: &str = "the key is encrypted with something other than AES or triple DES";
const UNKNOWN_KIND: &str =
    "the key is none of RSA with 2048 to 4096 bits, ECDSA on P-256, P-384 or P-521, and Ed25519";

/// The first key in `text`, which may hold other things too.
pub fn read(text: &[u8], password: Option<&[u8]>) -> Result<Arc<dyn SigningKey>> {
    // rustls's reader forgives blank lines and whatever surrounds the key, but cannot decrypt.
    let der = match PrivateKeyDer::from_pem_slice(text) {
        Ok(key) => key.secret_der().to_vec(),
        Err(_) => decrypt_first(text, password)?,
    };
    let key = PrivateKeyDer::try_from(&der[..]).or(Err(UNKNOWN_KIND))?;
    let known_to_ring = curves::provider().key_provider.load_private_key(key.clone_key());
    known_to_ring.ok().or_else(|| P521Key::from_der(&der)).ok_or(UNKNOWN_KIND)
}

fn decrypt_first(text: &[u8], password: Option<&[u8]>) -> Result<Vec<u8>> {
    let sections = pem::parse_many(text).unwrap_or_default();
    let section = sections.iter().find(|section| section.tag().ends_with("PRIVATE KEY"));
    let section = section.ok_or("it holds no private key in PEM")?;
    let (contents, password) = (section.contents(), password.ok_or(NO_PASSWORD));
    Ok(match section.headers().get("DEK-Info") {
        Some(method) => decrypt_traditional(contents, method, password?)?,
        None if section.tag() == "ENCRYPTED PRIVATE KEY" => {
            let key = EncryptedPrivateKeyInfoRef::try_from(contents).or(Err(UNKNOWN_CIPHER))?;
            key.decrypt(password?).or(Err(WRONG_PASSWORD))?.as_bytes().to_vec()
        }
        None => contents.to_vec(),
    })
}

/// The form from before PKCS #8, whose header names a cipher and its IV: `AES-256-CBC,9F2C…`.
fn decrypt_traditional(contents: &[u8], method: &str, password: &[u8]) -> Result<Vec<u8>> {
    let (cipher, iv) = method.split_once(',').ok_or(UNKNOWN_CIPHER)?;
    let iv = hex::decode(iv.trim()).or(Err(UNKNOWN_CIPHER))?;
    // The key is the start of a chain of two MD5 digests, salted with the start of the IV.
    let seed = [password, iv.get(..8).ok_or(UNKNOWN_CIPHER)?].concat();
    let first = Md5::digest(&seed);
    let key = [first, Md5::new().chain_update(first).chain_update(&seed).finalize()].concat();
    let decrypt = match cipher {
        "AES-128-CBC" => decrypt_cbc::<Aes128>,
        "AES-192-CBC" => decrypt_cbc::<Aes192>,
        "AES-256-CBC" => decrypt_cbc::<Aes256>,
        "DES-EDE3-CBC" => decrypt_cbc::<TdesEde3>,
        _ => return Err(UNKNOWN_CIPHER),
    };
    decrypt(&key, &iv, contents).ok_or(WRONG_PASSWORD)
}

fn decrypt_cbc<C: BlockCipherDecrypt + KeyInit>(
    key: &[u8],
    iv: &[u8],
    text: &[u8],
) -> Option<Vec<u8>> {
    let cipher = cbc::Decryptor::<C>::new_from_slices(&key[..C::key_size()], iv).ok()?;
    cipher.decrypt_padded::<Pkcs7>(&mut text.to_vec()).ok().map(<[u8]>::to_vec)
}
