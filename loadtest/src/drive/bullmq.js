// Adds jobs to BullMQ queues with no hash tag, and works them off. Its arguments are a port and
// the seconds to keep adding. It prints the jobs done, the seconds taken and the p99 of their wait.
const { Queue, Worker } = require("bullmq");

const QUEUES = 4;
const BATCH = 100;
const [port, seconds] = process.argv.slice(1).map(Number);
const connection = { host: "127.0.0.1", port };

/** @type {number[]} */
const waitsMs = [];

/**
 * @param {string} name
 * @param {number} started
 */
async function run(name, started) {
  const queue = new Queue(name, { connection, defaultJobOptions: { removeOnComplete: 100 } });
  const worker = new Worker(name, async (job) => job.data.n, { connection, concurrency: BATCH });
  let left = 0;
  let onDrained = () => {};
  worker.on("completed", (job) => {
    waitsMs.push(Date.now() - job.timestamp);
    if (--left === 0) onDrained();
  });
  do {
    left = BATCH;
    const drained = new Promise((resolve) => (onDrained = resolve));
    await queue.addBulk(Array.from({ length: BATCH }, (_, n) => ({ name: "job", data: { n } })));
    await drained;
  } while (performance.now() - started < seconds * 1000);
}

const started = performance.now();
Promise.all(Array.from({ length: QUEUES }, (_, n) => run(`queue${n}`, started))).then(() => {
  const p99Ms = waitsMs.sort((a, b) => a - b)[Math.floor(waitsMs.length * 0.99)];
  const report = [waitsMs.length, (performance.now() - started) / 1000, p99Ms / 1000].join(" ");
  process.stdout.write(report, () => process.exit());
});
