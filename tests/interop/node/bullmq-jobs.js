// Usage: node bullmq-jobs.js PORT
// BullMQ's scripts compute most of their keys, and these queues' names carry no hash tag.
const assert = require("node:assert/strict");
const { test } = require("node:test");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");

const connection = { host: "127.0.0.1", port: Number(process.argv[2]) };

/** Opens a queue, its events and a worker, which are closed when test `t` ends. */
async function open(t, name, work) {
  const queue = new Queue(name, { connection });
  const events = new QueueEvents(name, { connection, lastEventId: "0" });
  const worker = new Worker(name, work, { connection, concurrency: 8 });
  t.after(() => Promise.all([queue, events, worker].map((part) => part.close())));
  await events.waitUntilReady();
  return { queue, events };
}

test("plain, delayed and prioritised jobs each run once", async (t) => {
  let runs = 0;
  const { queue, events } = await open(t, "squares", async (job) => (runs++, job.data.n ** 2));
  events.setMaxListeners(0);
  queue.setMaxListeners(0);
  const numbers = [...Array(150).keys()];
  const options = [{}, { delay: 50 }, { priority: 3 }];
  const jobs = await queue.addBulk(numbers.map((n) => ({ name: "n", data: { n }, opts: options[n % 3] })));
  const results = await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
  assert.deepEqual(results, numbers.map((n) => n ** 2));
  assert.deepEqual([runs, await queue.getCompletedCount()], [150, 150]);
  await queue.obliterate();
  assert.equal(await queue.getCompletedCount(), 0);
});

test("a failing job is retried until its attempts run out", async (t) => {
  const { queue, events } = await open(t, "failures", async (job) => {
    throw new Error(`attempt ${job.attemptsMade + 1}`);
  });
  const job = await queue.add("fail", {}, { attempts: 3, backoff: { type: "fixed", delay: 10 } });
  await assert.rejects(job.waitUntilFinished(events), { message: "attempt 3" });
});

test("a parent waits for its children", async (t) => {
  const { events } = await open(t, "sums", async (job) =>
    Object.values(await job.getChildrenValues()).reduce((sum, n) => sum + n, job.data.n),
  );
  const flows = new FlowProducer({ connection });
  t.after(() => flows.close());
  const part = (n) => ({ name: "part", queueName: "sums", data: { n } });
  const { job } = await flows.add({ ...part(100), children: [part(20), part(3)] });
  assert.equal(await job.waitUntilFinished(events), 123);
});
