// Usage: node ioredis-client.js PORT PROTOCOL
const assert = require("node:assert/strict");
const { once } = require("node:events");
const { test, after } = require("node:test");
const { Redis } = require("ioredis");

const [port, protocol] = process.argv.slice(2).map(Number);
const [redis, other, subscriber] = [1, 2, 3].map(() => new Redis({ host: "127.0.0.1", port, protocol }));
after(() => Promise.all([redis, other, subscriber].map((client) => client.quit())));

test("pipelines", async () => {
  const replies = await redis.pipeline().hset("h", { a: 1 }).hgetall("h").incr("h").get("none").exec();
  assert.deepEqual(replies.map(([, reply]) => reply), [1, { a: "1" }, undefined, null]);
  assert.match(replies[2][0].message, /^WRONGTYPE/);
});

test("transactions", async () => {
  assert.deepEqual(await redis.multi().incr("a").incr("b").exec(), [[null, 1], [null, 1]]);
  await redis.watch("a");
  await other.incr("a");
  assert.equal(await redis.multi().incr("b").exec(), null);
});

test("pub/sub", async () => {
  await subscriber.psubscribe("news.*");
  const message = once(subscriber, "pmessage");
  assert.equal(await redis.publish("news.today", "hello"), 1);
  assert.deepEqual(await message, ["news.*", "news.today", "hello"]);
});

test("scripts", async () => {
  redis.defineCommand("add", { numberOfKeys: 1, lua: "return redis.call('INCRBY', KEYS[1], ARGV[1])" });
  assert.equal(await redis.add("counter", 2), 2);
  await other.script("FLUSH");
  assert.equal(await redis.add("counter", 3), 5);
});

test("streams", async () => {
  await redis.xgroup("CREATE", "s", "g", "$", "MKSTREAM");
  const read = other.xreadgroup("GROUP", "g", "c", "BLOCK", 0, "STREAMS", "s", ">");
  const id = await redis.xadd("s", "*", "job", "1");
  assert.deepEqual((await read).flat(Infinity), ["s", id, "job", "1"]);
  assert.equal(await redis.xack("s", "g", id), 1);
});

test("scanning", async () => {
  const keys = Array.from({ length: 500 }, (_, i) => `scan:${i}`);
  await redis.mset(keys.flatMap((key) => [key, ""]));
  const pages = await redis.scanStream({ match: "scan:*" }).toArray();
  assert.deepEqual(new Set(pages.flat()), new Set(keys));
});
