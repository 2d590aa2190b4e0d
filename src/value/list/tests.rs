use super::*;

fn check(list: &List, model: &[Vec<u8>], limit: NodeLimit) {
    assert_eq!(list.len(), model.len());
    assert!(list.iter().eq(model.iter().map(Vec::as_slice)));
    for node in list.nodes() {
        assert!(!node.is_empty() || list.encoding() == "listpack");
        assert!(node.len() <= 1 || node.len() <= limit.entries);
        // A value is admitted by its own length, without its head and back-length.
        assert!(node.len() <= 1 || node.byte_len() <= limit.bytes + 10);
    }
}

#[test]
fn behaves_like_a_vec_under_every_kind_of_limit() {
    let mut rng = fastrand::Rng::with_seed(6);
    for limit in [0, 2, 5, 128, -1].map(NodeLimit::new) {
        let (mut list, mut model) = (List::default(), Vec::<Vec<u8>>::new());
        for _ in 0..3000 {
            let value = match rng.u8(..30) {
                0 => vec![b'x'; 9000],
                1..6 => vec![b'y'; 900],
                _ => rng.u8(..12).to_string().into_bytes(),
            };
            let end = if rng.bool() { End::Left } else { End::Right };
            let (index, count) = (rng.usize(..=model.len()), rng.usize(..7));
            assert!(list.iter_from(index).eq(model[index..].iter().map(Vec::as_slice)));
            // Each operation is modelled at the left end, on a model that is mirrored if need be.
            let mirror = |model: &mut Vec<_>| (end == End::Right).then(|| model.reverse());
            let clone = rng.bool().then(|| (list.clone(), model.clone()));
            match rng.u8(..9) {
                0 => {
                    let popped: Vec<_> =
                        list.iter_at(end).take(count).map(Element::to_vec).collect();
                    list.discard(end, count, limit);
                    mirror(&mut model);
                    assert!(model.drain(..count.min(model.len())).eq(popped));
                    mirror(&mut model);
                }
                1 => {
                    mirror(&mut model);
                    let removed = model.extract_if(.., |other| *other == value).take(count).count();
                    mirror(&mut model);
                    assert_eq!(list.remove(&value, end, count, limit), removed);
                }
                2 if index < model.len() => {
                    list.set(index, &value, limit);
                    model[index] = value;
                }
                3 | 4 => {
                    let pivot = rng.u8(..12).to_string().into_bytes();
                    let found = model.iter().position(|other| *other == pivot);
                    assert_eq!(list.insert(&pivot, end, &value, limit), found.is_some());
                    if let Some(index) = found {
                        model.insert(index + usize::from(end == End::Right), value);
                    }
                }
                5 => check(&List::from_nodes(list.nodes().cloned(), limit), &model, limit),
                _ => {
                    list.push(end, &value, limit);
                    model.insert(if end == End::Left { 0 } else { model.len() }, value);
                }
            }
            check(&list, &model, limit);
            clone.inspect(|(list, model)| check(list, model, limit));
        }
    }
}

#[test]
fn returns_to_one_listpack_at_half_the_limit() {
    let limit = NodeLimit::new(4);
    let mut list = List::from_nodes([(0..4_i64).collect()], limit);
    assert_eq!(list.encoding(), "listpack");
    list.push(End::Right, b"4", limit);
    list.discard(End::Right, 2, limit);
    assert_eq!(list.encoding(), "quicklist");
    list.discard(End::Left, 1, limit);
    assert_eq!(list.encoding(), "listpack");
}

#[test]
fn insertions_in_the_middle_keep_nodes_well_filled() {
    let limit = NodeLimit::new(10);
    let mut list = List::from_nodes([(0..30_i64).collect()], limit);
    for _ in 0..970 {
        list.insert(b"15", End::Right, b"x", limit);
    }
    assert!(list.nodes().count() <= 200, "{} nodes", list.nodes().count());
}
