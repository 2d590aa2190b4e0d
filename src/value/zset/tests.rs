use std::mem;

use super::*;

type Model = Vec<(f64, Vec<u8>)>;

const SMALL: PackLimits = PackLimits { entries: 1000, value_bytes: 8 };
const LARGE: PackLimits = PackLimits { entries: 20, value_bytes: 8 };

fn owned<'a>(members: impl Iterator<Item = Scored<'a>>) -> Model {
    members.map(|(member, score)| (score, member.to_vec())).collect()
}

fn sorted(mut model: Model) -> Model {
    model.sort_by(|left, right| left.partial_cmp(right).unwrap());
    model
}

fn random_score(rng: &mut fastrand::Rng) -> f64 {
    match rng.u8(..8) {
        0 => rng.choice([f64::INFINITY, f64::NEG_INFINITY, 1e300, 5e-324, 9.3e18]).unwrap(),
        1 => rng.f64(),
        _ => rng.i8(-5..5).into(),
    }
}

#[test]
fn behaves_like_a_sorted_vec() {
    let mut rng = fastrand::Rng::with_seed(2);
    for (limits, encoding) in [(SMALL, "listpack"), (LARGE, "skiplist")] {
        let (mut set, mut model) = (SortedSet::default(), Model::new());
        let mut earlier = (set.clone(), model.clone());
        for _ in 0..3000 {
            let member =
                format!("{}{}", rng.choice(["", "m"]).unwrap(), rng.u8(..100)).into_bytes();
            let (score, rank) =
                (random_score(&mut rng), model.iter().position(|(_, m)| *m == member));
            assert_eq!(set.rank(&member), rank.map(|rank| (rank, model[rank].0)));
            assert_eq!(set.score(&member), rank.map(|rank| model[rank].0));
            let below = model.partition_point(|&(other, _)| other < score);
            assert_eq!(set.partition_by_score(|other| other < score), below);
            let ranks = below..rng.usize(below..=model.len().min(below + 30));
            assert_eq!(owned(set.range(ranks.clone())), model[ranks.clone()]);
            assert!(
                owned(set.range(ranks.clone()).rev()).iter().eq(model[ranks.clone()].iter().rev())
            );
            match rng.u8(..100) {
                0..3 => {
                    // Either the original or the clone carries on, and the other must not notice.
                    let (kept, kept_model) =
                        mem::replace(&mut earlier, (set.clone(), model.clone()));
                    assert_eq!(owned(kept.iter()), kept_model);
                    assert!(
                        kept_model.iter().all(|(score, member)| kept.score(member) == Some(*score))
                    );
                    if rng.bool() {
                        mem::swap(&mut set, &mut earlier.0);
                    }
                }
                3 => {
                    set.remove_range(ranks.clone());
                    model.drain(ranks);
                }
                4..27 => assert_eq!(set.remove(&member), rank.map(|at| model.remove(at)).is_some()),
                _ => {
                    assert_eq!(set.insert(&member, score, limits), rank.is_none());
                    model.retain(|(_, other)| *other != member);
                    model.insert(
                        model.partition_point(|(s, m)| (*s, m) < (score, &member)),
                        (score, member),
                    );
                }
            }
            assert_eq!((set.len(), set.lowest_score()), (model.len(), model.first().map(|m| m.0)));
        }
        let (mut cursor, mut scanned) = (Some(0), Vec::new());
        while let Some(at) = cursor {
            cursor = set.scan(at, |scored| scanned.push(scored));
        }
        assert_eq!(sorted(owned(scanned.into_iter())), model);
        assert!(model.contains(&owned(set.random().into_iter())[0]));
        assert_eq!(set.encoding(), encoding);
    }
}

#[test]
fn equal_scores_are_ordered_by_bytes() {
    for limits in [SMALL, LARGE] {
        let mut set = SortedSet::default();
        (0..100).for_each(|n| assert!(set.insert(n.to_string().as_bytes(), 0.0, limits)));
        // 0, 1 and 10 to 19.
        assert_eq!(set.partition_by_name(|member| member < b"2".as_slice()), 12);
    }
}

#[test]
fn listpacks_are_checked() {
    for (elements, encoding) in [
        ("a 1 b 1 c 1.5 d inf", Some("listpack")),
        ("a-long-member 1", Some("skiplist")),
        ("a 1 b", None),
        ("a 1 a 2", None),
        ("a 2 b 1", None),
        ("b 1 a 1", None),
        ("a nan", None),
        ("a x", None),
    ] {
        let set = SortedSet::from_listpack(elements.split(' ').map(str::as_bytes).collect(), SMALL);
        assert_eq!(set.map(|set| set.encoding()), encoding, "{elements}");
    }
}
