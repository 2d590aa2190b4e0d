//! Keyspace notifications.

use crate::support::*;

/// A server that announces some classes of events, and a subscriber to all that it announces.
struct Observed {
    client: Client,
    listener: Client,
    _server: Server,
}

impl Observed {
    fn with_classes(classes: &str) -> Self {
        let server = Server::with_args(&["--notify-keyspace-events", classes]);
        let (client, mut listener) = (server.client(), server.client());
        listener.check("PSUBSCRIBE *");
        Self { client, listener, _server: server }
    }

    /// Each line is a command, `=>`, and all its events in order, each as `event:key`.
    #[track_caller]
    fn check(&mut self, script: &str) {
        for (command, expected) in script.trim().lines().map(|line| line.split_once("=>").unwrap())
        {
            self.client.check(command);
            self.client.check("PUBLISH end ''");
            let events: Vec<_> = std::iter::from_fn(|| self.next_event()).collect();
            assert_eq!(events.join(" "), expected.trim(), "{command}");
        }
    }

    fn next_event(&mut self) -> Option<String> {
        let message = self.listener.receive().texts();
        Some(format!("{}:{}", message[2].strip_prefix("__keyevent@0__:")?, message[3]))
    }
}

#[test]
fn an_event_goes_to_the_channels_of_its_key_and_of_its_name() {
    let mut observed = Observed::with_classes("KEA");
    observed.client.check("SELECT 3 \n SET k v");
    observed.listener.check(
        r#"
        -> ["pmessage", "*", "__keyspace@3__:k", "set"]
        -> ["pmessage", "*", "__keyevent@3__:set", "k"]
        "#,
    );
}

#[test]
fn string_commands_announce_what_they_did() {
    Observed::with_classes("E$g").check(
        "
        SET k 1 EX 100          => set:k expire:k
        SET k 1 NX              =>
        SETEX k 100 1           => set:k expire:k
        GETEX k PERSIST         => persist:k
        GETEX k PERSIST         =>
        GETEX k EX 100          => expire:k
        DECR k                  => incrby:k
        INCRBYFLOAT k 1         => incrbyfloat:k
        APPEND k x              => append:k
        SETRANGE k 0 y          => setrange:k
        SETRANGE k 0 ''         =>
        GETSET k v              => set:k
        GETEX k PXAT 1          => del:k
        MSET a 1 b 2            => set:a set:b
        MSETEX 2 a 1 b 2 EX 100 => set:a expire:a set:b expire:b
        GETDEL a                => del:a
        DELIFEQ b 2             => del:b
        SETBIT b 7 0            => setbit:b
        SETBIT b 7 0            =>
        BITFIELD b SET u8 0 1   => setbit:b
        BITFIELD b SET u8 0 1   =>
        BITOP NOT d b           => set:d
        BITOP NOT d missing     => del:d
        PFADD h x               => pfadd:h
        PFADD h x               =>
        PFCOUNT h               =>
        PFMERGE m h             => pfadd:m
        ",
    );
}

#[test]
fn list_commands_announce_what_they_did() {
    Observed::with_classes("EA").check(
        "
        LPUSHX l a                  =>
        RPUSH l a b c d e f g       => rpush:l
        LPUSHX l z                  => lpush:l
        LINSERT l AFTER none x      =>
        LINSERT l AFTER a x         => linsert:l
        LSET l 0 y                  => lset:l
        LREM l 0 none               =>
        LREM l 0 x                  => lrem:l
        LTRIM l 1 -1                => ltrim:l
        LPOP l 0                    =>
        LPOP l 2                    => lpop:l
        BRPOP l 0                   => rpop:l
        LMOVE l m LEFT RIGHT        => rpush:m lpop:l
        RPOPLPUSH m m               => lpush:m rpop:m
        BRPOPLPUSH m l 0            => lpush:l rpop:m del:m
        SORT l ALPHA STORE m        => sortstore:m
        LMPOP 2 none l LEFT COUNT 9 => lpop:l del:l
        SORT l STORE m              => del:m
        ",
    );
}

#[test]
fn set_commands_announce_what_they_did() {
    Observed::with_classes("EA").check(
        "
        SADD s a b c d e   => sadd:s
        SADD s a           =>
        SREM s none        =>
        SREM s a           => srem:s
        SUNIONSTORE t s    => sunionstore:t
        SMOVE s t b        => srem:s
        SDIFFSTORE t t s   => sdiffstore:t
        SMOVE t s b        => srem:t del:t sadd:s
        SINTERSTORE t s    => sinterstore:t
        SINTERSTORE t s no => del:t
        SINTERSTORE t s no =>
        SPOP s 0           =>
        SPOP s             => spop:s
        SPOP s 9           => spop:s del:s
        ",
    );
}

#[test]
fn generic_commands_announce_what_they_did() {
    Observed::with_classes("EA").check(
        "
        SET a x          => set:a
        PERSIST a        =>
        EXPIRE a 1000 XX =>
        EXPIRE a 1000    => expire:a
        PERSIST a        => persist:a
        COPY a b         => copy_to:b
        RENAME a a       =>
        RENAME a b       => rename_from:a rename_to:b
        COPY b c         => copy_to:c
        COPY b d         => copy_to:d
        EXPIRE c 0       => del:c
        UNLINK c d       => del:d
        ",
    );
}

#[test]
fn a_moved_key_is_announced_in_both_databases() {
    let mut observed = Observed::with_classes("Eg");
    observed.client.check("SET k v \n MOVE k 1");
    observed.listener.check(
        r#"
        -> ["pmessage", "*", "__keyevent@0__:move_from", "k"]
        -> ["pmessage", "*", "__keyevent@1__:move_to", "k"]
        "#,
    );
}

#[test]
fn hash_commands_announce_what_they_did() {
    Observed::with_classes("EA").check(
        "
        HSET h a 1 b 2 c 3 d 4        => hset:h
        HSETNX h a 1                  =>
        HDEL h x                      =>
        HINCRBY h a 1                 => hincrby:h
        HINCRBYFLOAT h a 1            => hincrbyfloat:h
        HEXPIRE h 1000 FIELDS 2 a b   => hexpire:h
        HEXPIRE h 1000 NX FIELDS 1 a  =>
        HPERSIST h FIELDS 1 a         => hpersist:h
        HGETEX h PERSIST FIELDS 1 a   =>
        HGETEX h EX 1000 FIELDS 1 a   => hexpire:h
        HSETEX h EX 1000 FIELDS 1 a 1 => hset:h hexpire:h
        HEXPIRE h 0 FIELDS 1 a        => hdel:h
        HGETEX h EX 0 FIELDS 1 b      => hexpired:h
        HGETDEL h FIELDS 1 c          => hdel:h
        HDEL h d                      => hdel:h del:h
        ",
    );
}

#[test]
fn sorted_set_commands_announce_what_they_did() {
    Observed::with_classes("EA").check(
        "
        ZADD z 0 a 0 b 0 c 0 d 0 e 0 f 0 g => zadd:z
        ZADD z 0 a                         =>
        ZINCRBY z 0 a                      =>
        ZREM z x                           =>
        ZPOPMIN z 0                        =>
        ZREMRANGEBYLEX z - [a              => zremrangebylex:z
        ZADD z INCR 1 b                    => zincr:z
        ZREMRANGEBYSCORE z 1 1             => zremrangebyscore:z
        ZREMRANGEBYRANK z 0 0              => zremrangebyrank:z
        ZRANGESTORE out z 0 -1             => zrangestore:out
        ZUNIONSTORE out 1 z                => zunionstore:out
        ZINTERSTORE out 1 z                => zinterstore:out
        ZDIFFSTORE out 1 z                 => zdiffstore:out
        ZDIFFSTORE out 2 z z               => del:out
        ZREM z d                           => zrem:z
        BZPOPMAX z 0                       => zpopmax:z
        ZMPOP 1 z MIN COUNT 9              => zpopmin:z del:z
        ",
    );
}

#[test]
fn geo_commands_announce_what_they_did() {
    Observed::with_classes("EA").check(
        "
        GEOADD g 2.3522 48.8566 paris                      => zadd:g
        GEORADIUS g 0 50 999 km STORE out                  => georadiusstore:out
        GEOSEARCHSTORE out g FROMMEMBER paris BYRADIUS 1 m => geosearchstore:out
        GEORADIUS none 0 0 1 m STORE out                   => del:out
        ",
    );
}

#[test]
fn each_class_selects_its_own_events() {
    let writes = [
        ("$", "SET k v", "set:k"),
        ("g", "RENAME k r", "rename_from:k rename_to:r"),
        ("l", "RPUSH l x", "rpush:l"),
        ("s", "SADD s x", "sadd:s"),
        ("h", "HSET h f v", "hset:h"),
        ("z", "ZADD z 1 x", "zadd:z"),
        ("t", "XADD t * f v", "xadd:t"),
        ("m", "GET missing", "keymiss:missing"),
    ];
    for (enabled, ..) in writes {
        let mut observed = Observed::with_classes(&format!("E{enabled}"));
        for (class, command, events) in writes {
            observed.check(&format!("{command} => {}", if class == enabled { events } else { "" }));
        }
    }
}

#[test]
fn a_key_is_announced_as_it_appears_and_as_it_empties() {
    Observed::with_classes("EAn").check(
        "
        RPUSH l x => new:l rpush:l
        RPUSH l y => rpush:l
        LPOP l 2  => lpop:l del:l
        INCR n    => new:n incrby:n
        SET n 5   => set:n
        ",
    );
}

#[test]
fn expiry_and_eviction_are_announced_without_any_access() {
    let mut observed = Observed::with_classes("Exe");
    observed.client.check("SET brief v PX 1 \n SET lasting v");
    assert_eq!(observed.next_event().unwrap(), "expired:brief");
    observed.client.check("CONFIG SET maxmemory-policy allkeys-lru maxmemory 1 \n PING");
    assert_eq!(observed.next_event().unwrap(), "evicted:lasting");
}

#[test]
fn stream_commands_announce_what_they_did() {
    Observed::with_classes("Etg").check(
        "
        XADD s 1 f v                     => xadd:s
        XADD s MAXLEN 1 2 f v            => xadd:s xtrim:s
        XADD s MAXLEN 9 3 f v            => xadd:s
        XTRIM s MAXLEN 9                 =>
        XGROUP CREATE s g 0              => xgroup-create:s
        XREADGROUP GROUP g a STREAMS s > => xgroup-createconsumer:s
        XCLAIM s g b 0 2                 => xgroup-createconsumer:s
        XAUTOCLAIM s g b 0 0             =>
        XGROUP CREATECONSUMER s g b      =>
        XGROUP CREATECONSUMER s g c      => xgroup-createconsumer:s
        XGROUP DELCONSUMER s g c         => xgroup-delconsumer:s
        XACKDEL s g IDS 1 2              => xdel:s
        XACK s g 3                       =>
        XGROUP SETID s g 0               => xgroup-setid:s
        XGROUP DESTROY s g               => xgroup-destroy:s
        XDEL s 2                         =>
        XDEL s 3                         => xdel:s
        XSETID s 9                       => xsetid:s
        ",
    );
}

#[test]
fn a_write_that_reads_reports_its_misses_and_a_moved_value_is_new() {
    Observed::with_classes("Emn").check(
        "
        GETEX a            => keymiss:a
        GETDEL a           => keymiss:a
        GETSET a 1         => keymiss:a new:a
        SET b 1 NX         => new:b
        SUNIONSTORE d none => keymiss:none
        COPY a c           => new:c
        RENAME a b         => new:b
        ",
    );
}
