//! The fields of INFO that are there for dashboards: each follows what it measures.

use crate::support::{Client, Server, eventually};

fn await_rise(client: &mut Client, field: &str) {
    eventually(&format!("{field} rises"), || client.info(field).parse::<f64>().unwrap() > 0.0);
}

#[test]
fn work_and_waits_are_measured() {
    let server = Server::with_args(&["--availability-zone", "west-1"]);
    let (mut client, mut timed, mut patient) = (server.client(), server.client(), server.client());
    assert_eq!(client.info("availability_zone"), "west-1");
    assert!(client.info("listener0").ends_with(&format!(",port={}", server.port())));
    timed.send("BLPOP jobs 1000");
    patient.send("BLPOP jobs 0");
    client.await_info("blocked_clients", 2);
    assert_eq!(client.info_number("clients_in_timeout_table"), 1);
    client.check("RPUSH jobs a b\nRESTORE k 0 nonsense -> -ERR...");
    client.await_info("clients_in_timeout_table", 0);
    assert_eq!(client.info_number("dump_payload_sanitizations"), 1);

    client.pipeline((0..5000).map(|key| format!("SET {key} v PX 500")));
    for field in ["expire_cycle_cpu_milliseconds", "eventloop_cycles", "eventloop_duration_cmd_sum"]
    {
        await_rise(&mut client, field);
    }
    assert_eq!(client.info_number("total_eviction_exceeded_time"), 0);
    client.check("CONFIG SET maxmemory 1");
    await_rise(&mut client, "current_eviction_exceeded_time");
    client.check("CONFIG SET maxmemory 0");
    client.await_info("current_eviction_exceeded_time", 0);
    assert!(client.info_number("total_eviction_exceeded_time") > 0);
}

#[test]
fn a_snapshot_shows_its_progress() {
    let server = Server::start();
    let mut client = server.client();
    client.check("DEBUG POPULATE 50\nCONFIG SET rdb-key-save-delay 100000000\nBGSAVE");
    client.await_info("current_save_keys_total", 50);
    client.check("CONFIG SET rdb-key-save-delay 0");
    client.await_info("current_save_keys_total", 0);
}

#[test]
fn replication_traffic_is_counted_at_both_ends() {
    let primary = Server::start();
    primary.client().check("CONFIG SET rdbcompression no\nSETRANGE before 10000 x");
    let replica = Server::with_args(&["--replicaof", "127.0.0.1", &primary.port().to_string()]);
    replica.client().await_info("master_link_status", "up");
    primary.client().call_args(&["SET", "after", &"v".repeat(10_000)]);
    for (server, way) in [(&primary, "output"), (&replica, "input")] {
        let (mut client, field) = (server.client(), format!("total_net_repl_{way}_bytes"));
        eventually("both values are counted", || client.info_number(&field) > 20_000);
    }
}
