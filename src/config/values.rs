//! The types of those settings that are more than a number, a switch or text.

use std::fmt;

use super::syntax::{Choice, Integer, Own, Parsed, Syntax, Text, byte_count, number, words};
use super::table::MB;

macro_rules! choices {
    ($($(#[$meta:meta])* $type:ident { $($variant:ident = $($name:literal)|+,)+ })+) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $type {
            $($variant,)+
        }

        impl Choice for $type {
            const NAMES: &[(Self, &[&str])] = &[$((Self::$variant, &[$($name),+]),)+];
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(Self::NAMES[*self as usize].1[0])
            }
        }
    )+};
}

choices! {
    EvictionPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllkeysLru = "allkeys-lru",
        AllkeysLfu = "allkeys-lfu",
        AllkeysRandom = "allkeys-random",
        NoEviction = "noeviction",
    }
    RdbVersion {
        Redis70 = "10",
        Redis72 = "11",
        Redis74 = "12",
        Valkey9 = "80",
    }
    Fsync {
        EverySec = "everysec",
        Always = "always",
        No = "no",
    }
    DisklessLoad {
        Disabled = "disabled",
        OnEmptyDb = "on-empty-db",
        SwapDb = "swapdb",
        FlushBeforeLoad = "flush-before-load",
    }
    OnReplayError {
        Ignore = "ignore",
        Panic = "panic",
        PanicOnReplicas = "panic-on-replicas",
    }
    LogLevel {
        Debug = "debug",
        Verbose = "verbose",
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }
    /// The other names of `Text` are Valkey's two text formats.
    LogFormat {
        Text = "text" | "legacy" | "logfmt",
        Json = "json",
    }
    Supervisor {
        Upstart = "upstart",
        Systemd = "systemd",
        Auto = "auto",
        None = "no",
    }
    /// `Local0` and those after it are numbered in order.
    SyslogFacility {
        User = "user",
        Daemon = "daemon",
        Local0 = "local0",
        Local1 = "local1",
        Local2 = "local2",
        Local3 = "local3",
        Local4 = "local4",
        Local5 = "local5",
        Local6 = "local6",
        Local7 = "local7",
    }
    /// Which clients may do something dangerous.
    Allowed {
        No = "no",
        Yes = "yes",
        Local = "local",
    }
    DefaultChannels {
        All = "allchannels",
        None = "resetchannels",
    }
    ClientAuth {
        Off = "no",
        Required = "yes",
        Optional = "optional",
    }
    EndpointType {
        Ip = "ip",
        Hostname = "hostname",
        Unknown = "unknown-endpoint",
    }
    /// Those before 1.2 may be listed, but are never offered.
    TlsVersion {
        V1_0 = "TLSv1",
        V1_1 = "TLSv1.1",
        V1_2 = "TLSv1.2",
        V1_3 = "TLSv1.3",
    }
}

impl Allowed {
    pub fn admits(self, is_local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && is_local)
    }
}

bitflags::bitflags! {
    /// Which keyspace events are published, and on which of the two kinds of channel.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct EventClasses: u16 {
        const KEYSPACE = 1;
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const ZSET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const MODULE = 1 << 11;
        const KEY_MISS = 1 << 12;
        const NEW = 1 << 13;
    }
}

impl EventClasses {
    /// In the order that CONFIG GET shows them. `A` is everything from `g` to `d`.
    const LETTERS: [(u8, Self); 15] = [
        (b'A', Self::from_bits_retain(Self::KEY_MISS.bits() - Self::GENERIC.bits())),
        (b'g', Self::GENERIC),
        (b'$', Self::STRING),
        (b'l', Self::LIST),
        (b's', Self::SET),
        (b'h', Self::HASH),
        (b'z', Self::ZSET),
        (b'x', Self::EXPIRED),
        (b'e', Self::EVICTED),
        (b't', Self::STREAM),
        (b'd', Self::MODULE),
        (b'n', Self::NEW),
        (b'K', Self::KEYSPACE),
        (b'E', Self::KEYEVENT),
        (b'm', Self::KEY_MISS),
    ];
}

impl Syntax<EventClasses> for Own {
    fn parse(&self, text: &[u8]) -> Parsed<EventClasses> {
        let class = |given: &u8| EventClasses::LETTERS.iter().find(|(letter, _)| letter == given);
        let classes: Option<_> = text.iter().map(|letter| Some(class(letter)?.1)).collect();
        Ok(classes.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?)
    }

    fn format(&self, value: &EventClasses) -> Vec<u8> {
        let (mut left, mut text) = (*value, Vec::new());
        for (letter, classes) in EventClasses::LETTERS {
            if left.contains(classes) {
                left -= classes;
                text.push(letter);
            }
        }
        text
    }

    fn notation(&self) -> String {
        "letters of KEAg$lshzxetmn".into()
    }
}

bitflags::bitflags! {
    /// The options of SHUTDOWN, under the same names.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct ShutdownOptions: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
        /// These two are Valkey's, for a primary in a cluster. They are only accepted.
        const SAFE = 1 << 4;
        const FAILOVER = 1 << 5;
    }
}

impl Syntax<ShutdownOptions> for Own {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<ShutdownOptions> {
        let option = |word: &[u8]| match &*String::from_utf8_lossy(word).to_ascii_uppercase() {
            "DEFAULT" => Some(ShutdownOptions::empty()),
            name => ShutdownOptions::from_name(name),
        };
        let options: Option<ShutdownOptions> = words(text).into_iter().map(option).collect();
        let options = options
            .ok_or("argument(s) must be one of the following: default, save, nosave, now, force")?;
        if options.contains(ShutdownOptions::SAVE | ShutdownOptions::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        Ok(options)
    }

    fn format(&self, value: &ShutdownOptions) -> Vec<u8> {
        let names: Vec<_> = value.iter_names().map(|(name, _)| name.to_ascii_lowercase()).collect();
        if names.is_empty() { "default".into() } else { names.join(" ").into() }
    }

    fn notation(&self) -> String {
        "list of default, save, nosave, now, force".into()
    }
}

/// Take a snapshot when the last is `seconds` old and there have been `changes` since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub seconds: u64,
    pub changes: u64,
}

impl SaveRule {
    pub(super) const DEFAULTS: [Self; 3] = [
        Self { seconds: 3600, changes: 1 },
        Self { seconds: 300, changes: 100 },
        Self { seconds: 60, changes: 10_000 },
    ];
}

impl Syntax<Vec<SaveRule>> for Own {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<Vec<SaveRule>> {
        let rule = |pair: &[&[u8]]| {
            let seconds = number::<u32>(pair[0]).filter(|&seconds| seconds > 0)?.into();
            Some(SaveRule { seconds, changes: number(pair.get(1)?)? })
        };
        Ok(words(text)
            .chunks(2)
            .map(rule)
            .collect::<Option<_>>()
            .ok_or("Invalid save parameters")?)
    }

    fn format(&self, rules: &Vec<SaveRule>) -> Vec<u8> {
        let pairs = rules.iter().map(|rule| format!("{} {}", rule.seconds, rule.changes));
        pairs.collect::<Vec<_>>().join(" ").into()
    }

    fn notation(&self) -> String {
        "list of seconds and changes".into()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Primary {
    pub host: String,
    pub port: u16,
}

impl Syntax<Option<Primary>> for Own {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<Option<Primary>> {
        match words(text)[..] {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => {
                Ok(None)
            }
            [host, port] => Ok(Some(Primary {
                host: Text.parse(host)?,
                port: Integer(0..=u16::MAX).parse(port)?,
            })),
            _ => Err("argument must be a host and a port".into()),
        }
    }

    fn format(&self, value: &Option<Primary>) -> Vec<u8> {
        value
            .as_ref()
            .map(|Primary { host, port }| format!("{host} {port}").into())
            .unwrap_or_default()
    }

    fn notation(&self) -> String {
        "host and port".into()
    }
}

/// A client is cut off at `hard_bytes`, or after `soft_secs` above `soft_bytes`. 0 bytes is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard_bytes: u64,
    pub soft_bytes: u64,
    pub soft_secs: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl Default for OutputLimits {
    fn default() -> Self {
        Self {
            normal: OutputLimit { hard_bytes: 0, soft_bytes: 0, soft_secs: 0 },
            replica: OutputLimit { hard_bytes: 256 * MB, soft_bytes: 64 * MB, soft_secs: 60 },
            pubsub: OutputLimit { hard_bytes: 32 * MB, soft_bytes: 8 * MB, soft_secs: 60 },
        }
    }
}

impl Syntax<OutputLimits> for Own {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<OutputLimits> {
        let mut limits = OutputLimits::default();
        self.update(&mut limits, text).map(|()| limits)
    }

    fn update(&self, value: &mut OutputLimits, text: &[u8]) -> Parsed<()> {
        let mut limits = *value;
        for group in words(text).chunks(4) {
            let &[class, hard, soft, secs] = group else {
                return Err("Wrong number of arguments in buffer limit configuration.".into());
            };
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into()
                    );
                }
            };
            let (Some(hard_bytes), Some(soft_bytes), Some(soft_secs)) =
                (byte_count(hard), byte_count(soft), number::<u32>(secs))
            else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration."
                        .into(),
                );
            };
            *limit = OutputLimit { hard_bytes, soft_bytes, soft_secs: soft_secs.into() };
        }
        *value = limits;
        Ok(())
    }

    fn format(&self, limits: &OutputLimits) -> Vec<u8> {
        let classes =
            [("normal", limits.normal), ("slave", limits.replica), ("pubsub", limits.pubsub)];
        let groups = classes.map(|(class, OutputLimit { hard_bytes, soft_bytes, soft_secs })| {
            format!("{class} {hard_bytes} {soft_bytes} {soft_secs}")
        });
        groups.join(" ").into()
    }

    fn notation(&self) -> String {
        "list of class, hard size, soft size and seconds".into()
    }
}
