//! Scripts of the kinds that applications run.

use super::{Catalog, VALUE};
use crate::drive::{RANDOM, SERIAL};
use crate::scenario::{Cliff, SCRIPT_SHA, Scenario, Step, Trial};

/// Reads a document, changes it and stores it. `$key` is the Lua for its name.
macro_rules! update_json {
    ($key:literal) => {
        concat!(
            "local key = ",
            $key,
            " local job = cjson.decode(redis.call('GET', key))",
            " job.attempts = (job.attempts + 1) % 10",
            " job.progress = ARGV[1] % 1000 / 8",
            " return redis.call('SET', key, cjson.encode(job))"
        )
    };
}

/// Writes its one declared key, and then three that it names itself, as job queues do.
const SCATTERED: &str = "redis.call('SET', KEYS[1], ARGV[2]) \
    redis.call('INCR', 'count:' .. ARGV[1]) \
    redis.call('HSET', 'job:' .. ARGV[1], 'state', 'active') \
    return redis.call('SADD', 'seen:' .. ARGV[1], 'worker')";

/// About 500 bytes, with no spaces.
pub fn job_json(id: &str) -> String {
    let item = |n| format!(r#"{{"sku":"A-100{n}","quantity":{n},"price":1{n}.95}}"#);
    format!(
        concat!(
            r#"{{"queue":"orders","class":"SendReceipt","attempts":0,"progress":0.5,"retry":true,"#,
            r#""created_at":1767225600.125,"tags":["mail","receipt","priority"],"id":"{}","#,
            r#""customer":{{"name":"Customer-1042","email":"customer-1042@example.com","#,
            r#""locale":"en-GB"}},"items":[{}],"trace":"4bf92f3577b34da6a3ce929d0e0e4736-00f067aa"}}"#
        ),
        id,
        [1, 2, 3, 4].map(item).join(",")
    )
}

impl Catalog {
    pub(super) fn scripts(&mut self) {
        self.groups = vec!["table", "scripts"];
        let documents = self.keys / 10;
        for (name, title, script, declared, suffix) in [
            ("json", "on declared keys", update_json!("KEYS[1]"), "job:#", ""),
            ("tag", "under a hash tag", update_json!("KEYS[1] .. ':doc'"), "{job:#}", ":doc"),
        ] {
            let key = declared.replace('#', SERIAL);
            let fill = Step::Fill(format!("SET {key}{suffix} {}", job_json(SERIAL)), documents);
            let request = format!("EVALSHA {SCRIPT_SHA} 1 {declared} #").replace('#', RANDOM);
            let mut requests =
                self.requests(request, 16, 2.0).after(fill).after(Step::LoadScript(script));
            requests.load.keys = documents;
            let title = format!("JSON script {title}, pipeline 16");
            self.add(&format!("script-{name}"), &title, requests.lean());
        }

        let request = format!("EVALSHA {SCRIPT_SHA} 1 key:{RANDOM} {RANDOM} {VALUE}");
        let mut requests = self.requests(request, 16, 1.0).after(Step::LoadScript(SCATTERED));
        requests.load.keys = documents;
        self.add("script-scattered", "Script on scattered keys, pipeline 16", requests.lean());
        self.groups = vec!["scripts"];
        self.add("bullmq", "BullMQ jobs on queues without a tag", Scenario::BullMq);
        self.rollbacks();
    }

    fn rollbacks(&mut self) {
        self.groups = vec!["rollback", "cliffs"];
        for (kind, add, change) in [
            ("string", "APPEND k x", "redis.call('SETRANGE', KEYS[1], 500, 'y')"),
            ("list", "RPUSH k m#", "redis.call('LSET', KEYS[1], 500, 'changed')"),
            (
                "set",
                "SADD k m#",
                "if redis.call('SADD', KEYS[1], 'm') == 0 then redis.call('SREM', KEYS[1], 'm') end",
            ),
            ("hash", "HSET k m# 1", "redis.call('HINCRBY', KEYS[1], 'm', 1)"),
            ("zset", "ZADD k # m#", "redis.call('ZINCRBY', KEYS[1], 1, 'm')"),
            ("stream", "XADD k * m #", "redis.call('XADD', KEYS[1], '*', 'm', 1)"),
        ] {
            let cliff = Cliff::flat(1_000, move |trial: &mut Trial| {
                trial.fill(add, trial.n)?;
                let sha = trial.client.load_script(&format!("#!lua flags=rollback\n{change}"))?;
                trial.cpu_per_request(&format!("EVALSHA {sha} 1 k"), 16)
            });
            let title = format!("`rollback` script on a {kind} of N members: CPU");
            let cliff = Cliff { sizes: [1_000, self.keys], ..cliff.only_skerry() };
            self.add(&format!("rollback-{kind}"), &title, cliff);
        }
    }
}
