//! Checking which keyspace events commands cause.

use super::Server;

impl Server {
    /// Runs each command on one new server, and expects exactly the events named beside it, in order.
    #[track_caller]
    pub fn check_events(steps: &[(&str, &str)]) {
        let server = Self::with_args(&["--notify-keyspace-events", "KA"]);
        let (mut client, mut listener) = (server.client(), server.client());
        listener.check("PSUBSCRIBE *");
        for (command, expected) in steps {
            client.check(command);
            client.check("PUBLISH marker end");
            let payloads = std::iter::repeat_with(|| listener.receive().items()[3].text());
            let events: Vec<_> = payloads.take_while(|payload| payload != "end").collect();
            assert_eq!(events.join(" "), *expected, "{command}");
        }
    }
}
