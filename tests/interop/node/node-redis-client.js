// Usage: node node-redis-client.js PORT PROTOCOL
const assert = require("node:assert/strict");
const { test, before, after } = require("node:test");
const { createClient, WatchError } = require("redis");

const [port, RESP] = process.argv.slice(2).map(Number);
const clients = [1, 2, 3].map(() => createClient({ socket: { host: "127.0.0.1", port }, RESP }));
const [redis, other, subscriber] = clients;
before(() => Promise.all(clients.map((client) => client.connect())));
after(() => Promise.all(clients.map((client) => client.close())));

test("pipelines", async () => {
  const pipeline = redis.multi().zAdd("z", { value: "m", score: 1.5 }).zRangeWithScores("z", 0, -1);
  assert.deepEqual(await pipeline.get("none").execAsPipeline(), [1, [{ value: "m", score: 1.5 }], null]);
});

test("transactions", async () => {
  assert.deepEqual(await redis.multi().incr("a").incr("b").exec(), [1, 1]);
  await redis.watch("a");
  await other.incr("a");
  await assert.rejects(redis.multi().incr("b").exec(), WatchError);
});

test("pub/sub", async () => {
  let deliver;
  const message = new Promise((resolve) => (deliver = resolve));
  await subscriber.pSubscribe("news.*", (text, channel) => deliver([channel, text]));
  assert.equal(await redis.publish("news.today", "hello"), 1);
  assert.deepEqual(await message, ["news.today", "hello"]);
  await subscriber.pUnsubscribe();
});

test("scripts", async () => {
  const sha = await redis.scriptLoad("return redis.call('INCRBY', KEYS[1], ARGV[1])");
  assert.equal(await redis.evalSha(sha, { keys: ["counter"], arguments: ["2"] }), 2);
});

test("streams", async () => {
  await redis.xGroupCreate("s", "g", "$", { MKSTREAM: true });
  const read = other.xReadGroup("g", "c", { key: "s", id: ">" }, { BLOCK: 60000 });
  const id = await redis.xAdd("s", "*", { job: "1" });
  const [{ messages }] = await read;
  assert.deepEqual([messages[0].id, messages[0].message.job], [id, "1"]);
  assert.equal((await redis.xPending("s", "g")).pending, 1);
  assert.equal(await redis.xAck("s", "g", id), 1);
});
