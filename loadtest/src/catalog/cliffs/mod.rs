//! Workloads whose cost could come to depend on something that is not their job.

mod crowds;
mod data;
mod memory;

use super::Catalog;
use crate::scenario::Cliff;

/// A name, a title and how to measure. Sizes are for the default of `--keys`.
type Entry = (&'static str, &'static str, Cliff);

impl Catalog {
    pub(super) fn cliffs(&mut self) {
        for (group, entries) in [
            ("cliffs-memory", memory::entries()),
            ("cliffs-data", data::entries()),
            ("cliffs-crowds", crowds::entries()),
        ] {
            self.groups = vec!["cliffs", group];
            for (name, title, cliff) in entries {
                let sizes = cliff.sizes.map(|size| (size * self.keys / 1_000_000).max(2));
                self.add(name, title, Cliff { sizes, ..cliff });
            }
        }
    }
}

fn bytes(count: u64) -> String {
    "x".repeat(count as usize)
}
