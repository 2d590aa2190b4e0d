//! What the server tells others that it is.

/// The release of Redis whose behaviour this server has. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.4.0";

/// Forty random hexadecimal digits, the form of Redis's run and replication IDs.
pub fn random_id() -> String {
    let mut bytes = [0; 20];
    getrandom::fill(&mut bytes).expect("the operating system has randomness");
    hex::encode(bytes)
}
