use std::collections::HashSet;

use super::*;

impl Hashed for u64 {
    fn hash_code(&self) -> HashCode {
        HashCode::of(&self.to_le_bytes())
    }
}

fn table_of(items: impl Iterator<Item = u64>) -> Table<u64> {
    let mut table = Table::default();
    for item in items {
        table.insert(item.hash_code(), item);
    }
    table
}

fn remove(table: &mut Table<u64>, item: u64) -> Option<u64> {
    table.remove(item.hash_code(), |&found| found == item)
}

#[test]
fn behaves_like_a_set_while_growing_and_shrinking() {
    let mut rng = fastrand::Rng::with_seed(4);
    let (mut table, mut model) = (Table::default(), HashSet::new());
    for percent_inserts in [90, 50, 2, 80, 0] {
        let earlier = (table.clone(), model.clone());
        for _ in 0..40_000 {
            let item = rng.u64(..12_000);
            let found = table.find(item.hash_code(), |&found| found == item);
            assert_eq!(found, model.get(&item));
            if rng.u32(..100) >= percent_inserts {
                assert_eq!(remove(&mut table, item), model.take(&item));
            } else if model.insert(item) {
                let slot = table.insert(item.hash_code(), item);
                assert_eq!(table[slot], item);
            }
        }
        assert_eq!(table.len(), model.len());
        assert_eq!(earlier.0.iter().copied().collect::<HashSet<_>>(), earlier.1);
        assert_eq!(table.iter().copied().collect::<HashSet<_>>(), model);
    }
}

#[test]
fn a_scan_sees_each_lasting_item_once_whatever_happens_meanwhile() {
    const LASTING: u64 = 300;
    let mut table = table_of(0..LASTING);
    let (mut seen, mut cursor, mut step) = (Vec::new(), Some(0), 0);
    while let Some(at) = cursor {
        cursor = table.scan(at, |&item| seen.extend((item < LASTING).then_some(item)));
        for item in LASTING..6_000 {
            match step % 40 {
                0 => drop(table.insert(item.hash_code(), item)),
                20 => drop(remove(&mut table, item)),
                _ => break,
            }
        }
        step += 1;
    }
    seen.sort_unstable();
    assert_eq!(seen, (0..LASTING).collect::<Vec<_>>());
}

#[test]
fn a_sweep_sees_every_item() {
    let mut table = table_of(0..10_000);
    let (mut seen, mut cursor) = (0, Some(0));
    while let Some(at) = cursor {
        cursor = table.sweep(at, |_| seen += 1);
    }
    assert_eq!(seen, 10_000);
}

#[test]
fn memory_follows_the_contents() {
    let mut table = table_of(0..50_000);
    assert!(table.segments.iter().all(|segment| segment.buckets.len() <= MAX_BUCKETS));
    (10..50_000).for_each(|item| assert_eq!(remove(&mut table, item), Some(item)));
    assert_eq!((table.segments.len(), table.directory.len()), (1, 1));
    assert!(table.segments[0].buckets.len() <= 8);
}

#[test]
fn sampling_reaches_every_item() {
    fastrand::seed(5);
    let table = table_of(0..3_000);
    let sampled: HashSet<_> = (0..90_000).map(|_| table.random().unwrap()).collect();
    assert_eq!(sampled.len(), 3_000);
    assert_eq!(Table::<u64>::default().random(), None);
}
