//! `tls-ciphers` and `tls-ciphersuites`, which choose among the cipher suites in OpenSSL's notation.
//!
//! As in OpenSSL, a name that matches no suite is passed over. So a list only ever narrows what
//! rustls offers, all of which has forward secrecy and authenticated encryption.

use tokio_rustls::rustls::{CipherSuite, SupportedCipherSuite};

use crate::config::Config;

/// The keywords that match every TLS 1.2 suite here.
const ANY: &[&str] = &[
    "ALL",
    "DEFAULT",
    "HIGH",
    "TLSv1.2",
    "ECDH",
    "ECDHE",
    "EECDH",
    "kECDHE",
    "kEECDH",
    "PROFILE=SYSTEM",
];

/// In order of preference. Those of TLS 1.2 may be none.
pub fn chosen(
    all: &[SupportedCipherSuite],
    config: &Config,
) -> Result<Vec<SupportedCipherSuite>, String> {
    let (mut new, mut old): (Vec<SupportedCipherSuite>, Vec<SupportedCipherSuite>) =
        all.iter().partition(|suite| suite.tls13().is_some());
    if let Some(names) = &config.tls_ciphersuites {
        let find = |name: &str| {
            new.iter().find(|suite| standard_name(suite.suite()).eq_ignore_ascii_case(name.trim()))
        };
        new = names.split(':').filter_map(find).copied().collect();
        if new.is_empty() {
            return Err(format!("tls-ciphersuites: {names} is not available"));
        }
    }
    if let Some(list) = &config.tls_ciphers {
        old = follow(list, &old)?;
        if old.is_empty() {
            tracing::warn!(
                "TLS 1.2 is off: tls-ciphers has no ECDHE suite with AES-GCM or ChaCha20"
            );
        }
    }
    Ok([new, old].concat())
}

fn follow(list: &str, all: &[SupportedCipherSuite]) -> Result<Vec<SupportedCipherSuite>, String> {
    let (mut chosen, mut banned) = (Vec::<SupportedCipherSuite>::new(), Vec::new());
    for step in list.split([':', ',', ';', ' ']).filter(|step| !step.is_empty()) {
        let (rule, command) = step.split_once('@').unwrap_or((step, ""));
        let keywords = rule.trim_start_matches(['!', '-', '+']);
        let is_meant = |suite: &SupportedCipherSuite| {
            keywords.split('+').all(|keyword| has_keyword(suite.suite(), keyword))
        };
        match rule.as_bytes().first() {
            Some(b'!') => banned.extend(all.iter().copied().filter(is_meant)),
            Some(b'-') => chosen.retain(|suite| !is_meant(suite)),
            Some(b'+') => chosen.sort_by_key(is_meant),
            _ => {
                let is_new = |suite: &_| is_meant(suite) && !chosen.contains(suite);
                let more: Vec<_> = all.iter().copied().filter(is_new).collect();
                chosen.extend(more);
            }
        }
        match command {
            "" | "SECLEVEL=0" | "SECLEVEL=1" | "SECLEVEL=2" => {}
            "STRENGTH" => chosen.sort_by_key(|suite| has_keyword(suite.suite(), "AES128")),
            // A higher level limits the sizes of keys too, which must not be promised in vain.
            _ => return Err(format!("tls-ciphers: @{command} is not supported")),
        }
    }
    chosen.retain(|suite| !banned.contains(suite));
    Ok(chosen)
}

fn has_keyword(suite: CipherSuite, keyword: &str) -> bool {
    let standard = standard_name(suite);
    let part = match keyword {
        "aRSA" => "_RSA_",
        "aECDSA" | "ECDSA" => "_ECDSA_",
        "AES" | "AESGCM" => "_AES_",
        "AES128" => "_AES_128_",
        "AES256" => "_AES_256_",
        "CHACHA20" => "_CHACHA20_",
        _ => {
            return ANY.contains(&keyword)
                || keyword == standard
                || keyword == short_name(&standard);
        }
    };
    standard.contains(part)
}

/// rustls says TLS13_ where the standard and OpenSSL say TLS_.
fn standard_name(suite: CipherSuite) -> String {
    format!("{suite:?}").replace("TLS13_", "TLS_")
}

/// OpenSSL's own name, such as `ECDHE-RSA-AES128-GCM-SHA256` or `ECDHE-RSA-CHACHA20-POLY1305`.
fn short_name(standard: &str) -> String {
    let shortened =
        [("TLS_", ""), ("WITH_", ""), ("AES_", "AES"), ("1305_SHA256", "1305"), ("_", "-")];
    shortened.iter().fold(standard.into(), |name, (long, short)| name.replace(long, short))
}
