//! What a replica does with commands that it cannot apply.

use super::impostor::Impostor;
use crate::support::http_get;

const UNKNOWN: [&str; 5] = ["MULTI", "INCR n", "JSON.SET doc $ 1", "INCR n", "EXEC"];

#[test]
fn a_replica_halts_before_a_transaction_with_an_unknown_command() {
    let (primary, mut replica, mut link) = Impostor::with_replica(&["--metrics-port", "0"]);
    let offset = link.stream(&["SET n 1"]);
    link.stream(&[&UNKNOWN[..], &["REPLCONF GETACK *"]].concat());
    assert_eq!(link.last_ack(), offset);
    let cause = "the primary sent the unknown command JSON.SET";
    replica.await_log(cause);
    let (mut client, http) = (replica.client(), replica.metrics_port());
    client.check(r#"GET n -> "1""#);
    assert_eq!(
        [client.info("master_link_status"), client.info("replica_halt_cause")],
        ["down", cause]
    );
    assert_eq!(http_get(http, "/readyz"), (503, "replication has halted\n".into()));
    assert!(http_get(http, "/metrics").1.contains("\nskerry_replica_halted 1\n"));

    client.check("CONFIG SET replica-skip-unknown-commands yes");
    let (mut link, next_byte) = primary.accept();
    assert_eq!(next_byte, offset + 1);
    link.write("+CONTINUE\r\n");
    link.stream(&UNKNOWN);
    client.await_info("master_link_status", "up");
    client.check(r#"GET n -> "3""#);
    assert_eq!(client.info_number("replica_skipped_commands"), 1);
    assert_eq!(http_get(http, "/readyz").0, 200);
}

#[test]
fn a_replica_never_writes_to_the_wrong_database() {
    let (_primary, replica, mut link) =
        Impostor::with_replica(&["--replica-skip-unknown-commands", "yes"]);
    link.stream(&["SELECT 16", "SET k v"]);
    assert_eq!(link.last_ack(), 0);
    replica.client().check(
        r#"DBSIZE -> 0
        INFO replication -> like"...replica_halt_cause:the primary uses database 16,...""#,
    );
}

#[test]
fn failures_are_counted_and_leave_no_position_to_resume_from() {
    let (primary, mut replica, mut link) = Impostor::with_replica(&["--appendonly", "yes"]);
    let offset = link.stream(&["SET k v", "INCR k", "MULTI", "LPOP k", "SET after 1", "EXEC"]);
    let mut client = replica.client();
    client.await_info("slave_repl_offset", offset);
    client.check("DBSIZE -> 2");
    assert_eq!(client.info_number("unexpected_error_replies"), 2);
    assert!(replica.log().contains("LPOP from the primary failed here"));
    replica.terminate();
    replica.restart();
    assert_eq!(primary.accept().1, -1);
}

#[test]
fn a_failure_can_be_made_fatal() {
    for behavior in ["panic", "panic-on-replicas"] {
        let (_primary, mut replica, mut link) =
            Impostor::with_replica(&["--propagation-error-behavior", behavior]);
        link.stream(&["SET k v", "MULTI", "INCR k", "EXEC"]);
        assert!(!replica.wait().success());
        assert!(replica.log().contains("as propagation-error-behavior asks"));
    }
}
