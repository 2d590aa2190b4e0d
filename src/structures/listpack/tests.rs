use fastrand::Rng;

use super::*;

/// Integers around every width's limits, and strings around every head's and back-length's.
fn arbitrary(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..40) {
        0 => vec![b'x'; [4094, 16376][rng.usize(..2)] + rng.usize(..5)],
        1..5 => vec![b'y'; [62, 124][rng.usize(..2)] + rng.usize(..5)],
        5..20 => (0..rng.usize(..4)).map(|_| b"-01\xFF"[rng.usize(..4)]).collect(),
        _ => {
            let edge = 1_i64 << [0, 7, 12, 15, 23, 31, 63][rng.usize(..7)];
            let value = if rng.bool() { edge } else { edge.wrapping_neg() };
            value.wrapping_add(rng.i64(-1..=1)).to_string().into_bytes()
        }
    }
}

fn check(pack: &Listpack, model: &[Vec<u8>]) {
    assert_eq!(pack.len(), model.len());
    assert!(pack.iter().map(Element::to_vec).eq(model.iter().cloned()));
    assert!(pack.iter().rev().eq(model.iter().rev().map(Vec::as_slice)));
    let entry_bytes: usize = pack.iter().map(Element::encoded_len).sum();
    assert_eq!(pack.byte_len(), Listpack::EMPTY_BYTES + entry_bytes);
    assert_eq!(Listpack::from_bytes(pack.as_bytes()).unwrap().as_bytes(), pack.as_bytes());
}

#[test]
fn behaves_like_a_vec() {
    let mut rng = Rng::with_seed(1);
    let (mut pack, mut model) = (Listpack::new(), Vec::new());
    for _ in 0..4000 {
        let (index, value) = (rng.usize(..=model.len()), arbitrary(&mut rng));
        let at = pack.seek(index);
        assert_eq!(pack.get(at).map(Element::to_vec).as_ref(), model.get(index));
        assert_eq!(pack.prev(at), index.checked_sub(1).map(|index| pack.seek(index)));
        let stride = rng.usize(1..4);
        let found = (0..model.len()).step_by(stride).find(|&index| model[index] == value);
        assert_eq!(pack.find(&value, stride), found.map(|index| pack.seek(index)));
        match rng.u8(..9) {
            0 if index < model.len() => {
                pack.replace(at, &value[..]);
                model[index] = value;
            }
            1 | 2 => {
                let count = rng.usize(..6);
                pack.remove(at, count);
                model.drain(index..model.len().min(index + count));
            }
            3 => {
                let removed = model.extract_if(.., |other| *other == value).count();
                assert_eq!(pack.retain(|element| element != value[..]), removed);
            }
            4 => {
                let tail: Listpack = pack.iter_from(at).collect();
                pack.remove(at, usize::MAX);
                pack.append(&tail);
            }
            5 => {
                pack.insert_all(at, [Element::Bytes(&value), Element::Int(-7)]);
                model.splice(index..index, [value, b"-7".to_vec()]);
            }
            _ => {
                pack.insert(at, &value[..]);
                model.insert(index, value);
            }
        }
        check(&pack, &model);
    }
}

#[test]
fn has_the_bytes_that_redis_writes() {
    let words = ["5", "ab", "-1", "5000", "-70000", "007"];
    let pack: Listpack = words.map(str::as_bytes).into_iter().collect();
    let expected = b"\x1e\0\0\0\x06\0\
        \x05\x01\x82ab\x03\xdf\xff\x02\xf1\x88\x13\x03\xf2\x90\xee\xfe\x04\x83007\x04\xff";
    assert_eq!(pack.as_bytes(), expected);
}

#[test]
fn reads_and_writes_both_back_lengths_of_16383() {
    let with = |back_length: &[u8]| {
        let header = (16_390 + back_length.len() as u32).to_le_bytes();
        [&header[..], b"\x01\0\xf0\xfa\x3f\0\0", &[b'x'; 16_378], back_length, b"\xff"].concat()
    };
    let (redis, valkey) = (with(b"\0\xff\xff"), with(b"\x7f\xff"));
    for bytes in [&redis, &valkey] {
        assert_eq!(Listpack::from_bytes(&bytes[..]).unwrap().as_bytes(), redis);
        assert_eq!(Listpack::from_bytes(&bytes[..]).unwrap().to_valkey_bytes(), valkey);
    }
}

#[test]
fn counts_beyond_what_the_header_holds() {
    let mut pack: Listpack = (0..70_000).collect();
    assert_eq!((pack.len(), pack.header_count()), (70_000, MANY));
    assert_eq!(pack.get(pack.seek(69_999)), Some(Element::Int(69_999)));
    pack.retain(|element| element.as_int() < Some(65_534));
    assert_eq!(pack.header_count(), 65_534);
}

#[test]
fn damaged_bytes_are_refused_or_are_still_a_listpack() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..3000 {
        let values: Vec<_> = (0..rng.usize(..6)).map(|_| arbitrary(&mut rng)).collect();
        let pack: Listpack = values.iter().map(Vec::as_slice).collect();
        let mut bytes = pack.as_bytes().to_vec();
        let index = rng.usize(..bytes.len());
        assert!(Listpack::from_bytes(&bytes[..index]).is_none());
        bytes[index] = rng.u8(..);
        if let Some(pack) = Listpack::from_bytes(bytes) {
            assert_eq!([pack.iter().count(), pack.iter().rev().count()], [pack.len(); 2]);
        }
    }
}
