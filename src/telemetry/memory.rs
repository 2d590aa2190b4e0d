//! MEMORY, and the breakdown that INFO shares with it.

use std::sync::atomic::Ordering::Relaxed;

use super::Telemetry;
use super::census::Census;
use crate::engine::kit::*;
use crate::engine::{DbTally, Engine, Total};
use crate::memory;

#[rustfmt::skip]
pub fn commands() -> Vec<Spec> {
    vec![
        Spec::container("memory").doc("4.0.0", "", "Memory diagnostics."),
        Spec::new("memory|usage", usage).arity(-3).flags(Flags::READONLY).key(2, Access::INSPECT)
            .doc("4.0.0", "key [SAMPLES count]", "Tells how many bytes a key and its value take."),
        Spec::new("memory|stats", stats).arity(2)
            .doc("4.0.0", "", "Breaks down the memory in use."),
        Spec::new("memory|doctor", doctor).arity(2)
            .doc("4.0.0", "", "Points out memory problems in words."),
        Spec::new("memory|malloc-stats", malloc_stats).arity(2)
            .doc("4.0.0", "", "Tells what the allocator holds."),
        Spec::new("memory|purge", purge).arity(2)
            .doc("4.0.0", "", "Returns free pages to the operating system."),
    ]
}

/// Where the memory is, in bytes.
pub struct Breakdown {
    pub used: u64,
    pub peak: u64,
    pub resident: u64,
    pub startup: u64,
    pub clients: u64,
    pub replicas: u64,
    /// The log's buffer and the replication backlog.
    pub journal: u64,
    pub dbs: Vec<DbTally>,
}

impl Breakdown {
    pub fn new(engine: &Engine, census: &Census) -> Self {
        let (used, peak) = (memory::used_bytes(), memory::peak_bytes());
        Self {
            used,
            peak,
            resident: memory::resident_bytes().unwrap_or(used),
            startup: engine.service::<Telemetry>().startup_bytes.load(Relaxed),
            clients: engine.roster.total(Total::ClientBytes) as u64,
            replicas: engine.roster.total(Total::ReplicaBytes) as u64,
            journal: engine.journal.buffered_bytes(),
            dbs: census.dbs.clone(),
        }
    }

    pub fn overhead(&self) -> u64 {
        let tables: usize = self.dbs.iter().map(|db| db.table_bytes + db.deadline_bytes).sum();
        self.startup + self.clients + self.replicas + self.journal + tables as u64
    }

    pub fn dataset(&self) -> u64 {
        self.used.saturating_sub(self.overhead())
    }

    pub fn dataset_percent(&self) -> f64 {
        100.0 * ratio(self.dataset(), self.used.saturating_sub(self.startup))
    }

    pub fn peak_percent(&self) -> f64 {
        100.0 * ratio(self.used, self.peak)
    }

    pub fn fragmentation_ratio(&self) -> f64 {
        ratio(self.resident, self.used)
    }

    pub fn fragmentation_bytes(&self) -> i64 {
        self.resident as i64 - self.used as i64
    }
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// Sizes are exact, so SAMPLES is checked but changes nothing.
fn usage(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    /// A key's share of a bucket, at the table's average load.
    const SLOT_BYTES: usize = 14;
    let mut options = Options::new(&args[3..]);
    while options.accept("samples") {
        if options.integer()? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    options.finish()?;
    match ctx.inspect(args[2]) {
        Some(entry) => out.count(entry.memory_usage() + SLOT_BYTES),
        None => out.null(),
    }
    Ok(())
}

fn stats(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    let memory = Breakdown::new(ctx.engine(), &Census::take(ctx));
    let keys: u64 = memory.dbs.iter().map(|db| db.keys as u64).sum();
    let sizes = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used),
        ("startup.allocated", memory.startup),
        ("clients.slaves", memory.replicas),
        ("clients.normal", memory.clients),
        ("journal.buffers", memory.journal),
        ("overhead.total", memory.overhead()),
        ("keys.count", keys),
        (
            "keys.bytes-per-key",
            memory.used.saturating_sub(memory.startup).checked_div(keys).unwrap_or(0),
        ),
        ("dataset.bytes", memory.dataset()),
        ("allocator.allocated", memory.used),
        ("allocator.resident", memory.resident),
        ("fragmentation.bytes", memory.fragmentation_bytes() as u64),
    ];
    let ratios = [
        ("dataset.percentage", memory.dataset_percent()),
        ("peak.percentage", memory.peak_percent()),
        ("fragmentation", memory.fragmentation_ratio()),
    ];
    let dbs: Vec<_> = memory.dbs.iter().enumerate().filter(|(_, db)| db.keys > 0).collect();
    out.map(sizes.len() + ratios.len() + dbs.len());
    for (name, size) in sizes {
        out.text(name);
        out.integer(size as i64);
    }
    for (name, ratio) in ratios {
        out.text(name);
        out.double(ratio);
    }
    for (index, db) in dbs {
        out.text(&format!("db.{index}"));
        out.map(2);
        out.text("overhead.hashtable.main");
        out.count(db.table_bytes);
        out.text("overhead.hashtable.expires");
        out.count(db.deadline_bytes);
    }
    Ok(())
}

fn doctor(ctx: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    const NOTICEABLE_BYTES: u64 = 32 << 20;
    let memory = Breakdown::new(ctx.engine(), &Census::take(ctx));
    let half = (memory.used / 2).max(NOTICEABLE_BYTES);
    let symptoms = [
        (memory.peak > memory.used + half, "Usage peaked well above its present level."),
        (
            memory.resident > memory.used + half,
            "The process holds much more than it uses. MEMORY PURGE may help.",
        ),
        (
            memory.clients + memory.replicas > half,
            "Client buffers are large. CLIENT LIST shows whose.",
        ),
    ];
    let findings: Vec<_> = symptoms
        .into_iter()
        .filter_map(|(is_present, finding)| is_present.then_some(finding))
        .collect();
    let text =
        if findings.is_empty() { "No memory problems found.".into() } else { findings.join("\n") };
    out.verbatim(*b"txt", (text + "\n").as_bytes());
    Ok(())
}

fn malloc_stats(_: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    let resident = memory::resident_bytes().map_or("unknown".into(), |bytes| bytes.to_string());
    let text = format!(
        "mimalloc\nallocated: {}\npeak: {}\nresident: {resident}\n",
        memory::used_bytes(),
        memory::peak_bytes()
    );
    out.verbatim(*b"txt", text.as_bytes());
    Ok(())
}

fn purge(_: &mut Ctx, _: Args, out: &mut dyn Reply) -> Result {
    memory::purge();
    out.ok();
    Ok(())
}
