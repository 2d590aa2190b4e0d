use super::*;

fn registers_of(bytes: &[u8]) -> Result<Registers, Corrupt> {
    let mut registers = Registers::EMPTY;
    HyperLogLog::new(bytes).unwrap().merge_into(&mut registers).map(|()| registers)
}

#[test]
fn bytes_and_counts_are_those_of_redis() {
    // What Redis 7.0 stores and counts for `element:0`, `element:1` and so on.
    for (elements, len, checksum, count) in [
        (3, 27, 0xcdbd_0fff, 3),
        (100, 285, 0x4a63_96a7, 99),
        (1_500, 2_722, 0x101b_41bb, 1_500),
        (1_700, 12_304, 0xe24c_c48c, 1_706),
        (20_000, 12_304, 0x9ef6_d6e8, 19_986),
        (100_000, 12_304, 0x9abc_01c8, 100_039),
    ] {
        let mut bytes = empty();
        let observations =
            (0..elements).map(|n| Observation::of(format!("element:{n}").as_bytes()));
        HyperLogLog::new(&mut bytes).unwrap().record(observations, 3_000);
        let sum =
            bytes.iter().fold(0_u32, |sum, &byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
        assert_eq!((bytes.len(), sum), (len, checksum), "{elements} elements");
        assert_eq!(registers_of(&bytes).unwrap().estimate(), count);
    }
}

#[test]
fn both_encodings_agree_with_plain_registers() {
    let mut rng = fastrand::Rng::with_seed(9);
    for max_sparse_bytes in [0, 100, 10_000].repeat(10) {
        let (mut bytes, mut model) = (empty(), Registers::EMPTY);
        let (start, max_rank) = (rng.usize(..=REGISTER_COUNT - 200), rng.u8(1..40));
        for _ in 0..400 {
            let seen = Observation { index: start + rng.usize(..200), rank: rng.u8(1..=max_rank) };
            model.0[seen.index] = model.0[seen.index].max(seen.rank);
            HyperLogLog::new(&mut bytes).unwrap().record([seen], max_sparse_bytes);
        }
        assert!(registers_of(&bytes) == Ok(model));
    }
}

#[test]
fn runs_that_do_not_cover_the_registers_exactly_are_corrupt() {
    for body in [&[][..], &[0x7f], &[0x7f, 0xfe], &[0x7f, 0xff, 0x00], &[0x7f, 0xfe, 0x83]] {
        let bytes = [&empty()[..HEADER_BYTES], body].concat();
        assert!(registers_of(&bytes) == Err(Corrupt), "{body:x?}");
        assert!(HyperLogLog::new(&bytes).unwrap().news(&[b"x"]).is_err());
    }
}

#[test]
fn extreme_registers_have_an_estimate() {
    assert_eq!(Registers::EMPTY.estimate(), 0);
    for rank in [51, 63] {
        assert_eq!(Registers([rank; REGISTER_COUNT]).estimate(), STALE - 1);
    }
}
