use std::collections::BTreeMap;

use super::*;

/// Each field's value and deadline.
type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>)>;

const SMALL: PackLimits = PackLimits { entries: 1000, value_bytes: 8 };
const LARGE: PackLimits = PackLimits { entries: 20, value_bytes: 8 };

fn scanned(hash: &Hash) -> Model {
    let (mut cursor, mut model) = (Some(0), Model::new());
    while let Some(at) = cursor {
        cursor = hash.scan(at, |(name, value)| {
            let field = (value.to_vec(), hash.deadline_ms(&name.text()));
            assert_eq!(model.insert(name.to_vec(), field), None);
        });
    }
    model
}

fn expire(model: &mut Model, now_ms: u64, limit: usize) -> Vec<Vec<u8>> {
    let deadlines = model.iter().filter_map(|(name, &(_, at_ms))| Some((at_ms?, name.clone())));
    let mut due: Vec<_> = deadlines.filter(|&(at_ms, _)| at_ms <= now_ms).collect();
    due.sort();
    due.into_iter().take(limit).map(|(_, name)| model.remove_entry(&name).unwrap().0).collect()
}

#[test]
fn behaves_like_a_map_with_deadlines() {
    let mut rng = fastrand::Rng::with_seed(4);
    for (limits, encoding) in [(SMALL, "listpackex"), (LARGE, "hashtable")] {
        let (mut hash, mut model) = (Hash::default(), Model::new());
        for now_ms in 0..4000 {
            let name = format!("{}{}", rng.choice(["", "f"]).unwrap(), rng.u8(..)).into_bytes();
            let value = rng.u16(..2000).to_string().into_bytes();
            let old = model.get(&name).cloned();
            assert_eq!(hash.get(&name).map(Element::to_vec), old.clone().map(|(value, _)| value));
            match (rng.u8(..10), old) {
                (0, _) => assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                (1, _) => assert_eq!(hash.remove_expired(now_ms, 2), expire(&mut model, now_ms, 2)),
                (2, Some((value, at_ms))) => {
                    assert_eq!(hash.clear_deadline(&name), at_ms.is_some());
                    model.insert(name, (value, None));
                }
                (3, Some((_, at_ms))) => {
                    assert!(!hash.insert_keeping_deadline(&name, &value, limits));
                    model.insert(name, (value, at_ms));
                }
                (4..9, Some((value, _))) => {
                    let at_ms = now_ms + rng.u64(..1500);
                    hash.set_deadline_ms(&name, at_ms);
                    model.insert(name, (value, Some(at_ms)));
                }
                (_, old) => {
                    assert_eq!(hash.insert(&name, &value, limits), old.is_none());
                    model.insert(name, (value, None));
                }
            }
            assert_eq!(hash.len(), model.len());
            assert_eq!(hash.next_expiry_ms(), model.values().filter_map(|field| field.1).min());
        }
        for now_ms in [0, 4200, 5000] {
            let (view, mut left) = (hash.as_of(now_ms), model.clone());
            expire(&mut left, now_ms, usize::MAX);
            assert_eq!((view.len(), view.iter().count()), (left.len(), left.len()));
            assert!(model.keys().all(|name| view.contains(name) == left.contains_key(name)));
            assert!((0..50).all(|_| left.contains_key(&view.random().unwrap().0.to_vec())));
            assert_eq!(scanned(&view), left);
        }
        assert_eq!(scanned(&hash.clone()), model);
        assert_eq!(hash.iter().count(), model.len());
        assert!(model.contains_key(&hash.random().unwrap().0.to_vec()));
        assert_eq!(hash.encoding(), encoding);
    }
}

#[test]
fn only_a_hash_without_deadlines_is_a_listpack() {
    let mut hash = Hash::default();
    hash.insert(b"name", b"value", SMALL);
    hash.set_deadline_ms(b"name", u64::MAX);
    assert_eq!(hash.next_expiry_ms(), Some(MAX_DEADLINE_MS));
    assert!(hash.as_listpack().is_none());
    hash.clear_deadline(b"name");
    assert!(hash.as_listpack().is_some());
}

#[test]
fn listpacks_are_checked() {
    for (elements, encoding) in [
        ("a 1 b 1", Some("listpack")),
        ("a a-long-value", Some("hashtable")),
        ("a 1 b", None),
        ("7 a b c 7 d", None),
    ] {
        let hash = Hash::from_listpack(elements.split(' ').map(str::as_bytes).collect(), SMALL);
        assert_eq!(hash.map(|hash| hash.encoding()), encoding, "{elements}");
    }
}
