// Usage: node socketio-rooms.js PORT
const assert = require("node:assert/strict");
const { once } = require("node:events");
const { createServer } = require("node:http");
const { test } = require("node:test");
const { createAdapter, createShardedAdapter } = require("@socket.io/redis-adapter");
const { Redis } = require("ioredis");
const { Server } = require("socket.io");
const { io: connect } = require("socket.io-client");

/** Starts a Socket.IO server with one client in its room, for as long as test `t` lasts. */
async function startNode(t, adapter) {
  const [publisher, subscriber] = [1, 2].map(() => new Redis(Number(process.argv[2]), "127.0.0.1"));
  const http = createServer().listen(0, "127.0.0.1");
  const server = new Server(http, { adapter: adapter(publisher, subscriber) });
  await once(http, "listening");
  const client = connect(`http://127.0.0.1:${http.address().port}`, { transports: ["websocket"] });
  t.after(async () => {
    client.close();
    await server.close();
    await Promise.all([publisher.quit(), subscriber.quit()]);
  });
  const [socket] = await once(server, "connection");
  await socket.join("room");
  // Its reply follows those of the adapter's subscriptions.
  await subscriber.ping();
  return { server, client };
}

for (const adapter of [createAdapter, createShardedAdapter]) {
  test(`two servers share a room through ${adapter.name}`, async (t) => {
    const [one, other] = [await startNode(t, adapter), await startNode(t, adapter)];
    const heard = new Promise((resolve) => other.client.once("news", resolve));
    one.server.to("room").emit("news", { bytes: Buffer.from([0, 255]) });
    assert.deepEqual(await heard, { bytes: Buffer.from([0, 255]) });
    assert.equal((await one.server.in("room").fetchSockets()).length, 2);
  });
}
