use super::json::{self, Leniency};
use super::layout::{Content, Fields};
use super::number::{General, parse_prefix};
use super::{Builder, msgpack};

/// Writes what it is given in postfix notation, and checks that the notation is sound.
#[derive(Default)]
struct Trace {
    words: Vec<String>,
    depth: usize,
}

impl Trace {
    fn note(&mut self, word: impl ToString, consumed: usize) {
        assert!(consumed == 0 || consumed < self.depth, "a container is left below");
        self.depth = if consumed == 0 { self.depth + 1 } else { self.depth - consumed };
        self.words.push(word.to_string());
    }
}

impl Builder for Trace {
    fn null(&mut self) {
        self.note("null", 0);
    }
    fn boolean(&mut self, value: bool) {
        self.note(value, 0);
    }
    fn number(&mut self, value: f64) {
        self.note(value, 0);
    }
    fn string(&mut self, bytes: &[u8]) {
        self.note(format_args!("'{}'", bytes.escape_ascii()), 0);
    }
    fn open(&mut self) -> bool {
        self.note("new", 0);
        self.depth < 100
    }
    fn add_item(&mut self, position: usize) {
        self.note(format_args!("#{position}"), 1);
    }
    fn add_entry(&mut self) -> bool {
        self.note("entry", 2);
        true
    }
    fn close(&mut self) {
        self.words.push("end".into());
    }
}

fn read_json(text: &[u8]) -> Result<String, String> {
    let mut trace = Trace::default();
    json::decode(text, Leniency { max_depth: 3, allows_odd_numbers: true }, &mut trace)?;
    assert_eq!(trace.depth, 1);
    Ok(trace.words.join(" "))
}

fn read_msgpack(mut bytes: &[u8]) -> Result<String, msgpack::Malformed> {
    let mut trace = Trace::default();
    msgpack::decode(&mut bytes, &mut trace)?;
    assert_eq!(trace.depth, 1);
    Ok(trace.words.join(" "))
}

#[test]
fn json_is_read_as_cjson_reads_it() {
    let text = br#" {"a": [0x1F, -1.5e1, null], "\ud83d\ude00\n": true} "#;
    assert_eq!(
        read_json(text).unwrap(),
        r"new 'a' new 31 #1 -15 #2 null #3 end entry '\xf0\x9f\x98\x80\n' true entry end"
    );
    for (text, problem) in [
        ("[1,]", "Expected value but found T_ARR_END at character 4"),
        (r#"{"a" 1"#, "Expected colon but found T_NUMBER at character 6"),
        (r#""\ud800""#, "Expected value but found invalid unicode escape code at character 2"),
        ("1e", "Expected the end but found invalid token at character 2"),
        ("[[[[", "Found too many nested data structures (4) at character 4"),
    ] {
        assert_eq!(read_json(text.as_bytes()).unwrap_err(), problem);
    }
}

#[test]
fn every_byte_survives_a_json_string() {
    let bytes: Vec<u8> = (0..=255).collect();
    let mut text = Vec::new();
    json::encode_string(&mut text, &bytes);
    assert_eq!(read_json(&text).unwrap(), format!("'{}'", bytes.escape_ascii()));
}

#[test]
fn numbers_print_and_parse_as_in_c() {
    for text in ["0", "-0", "0.1", "0.0001", "1e-05", "99999999999999", "1e+14", "-1.5e+300", "inf"]
    {
        let (value, len) = parse_prefix(text.as_bytes()).unwrap();
        assert_eq!((General::lua(value).to_string().as_str(), len), (text, text.len()));
    }
    assert_eq!(General { value: 2.5, digits: 1 }.to_string(), "2");
    assert_eq!(General { value: 99.96, digits: 3 }.to_string(), "100");
    assert_eq!(parse_prefix(b"0x1.8p1,"), Some((3.0, 7)));
    assert_eq!(parse_prefix(b"0x"), Some((0.0, 1)));
    assert_eq!(parse_prefix(b"-."), None);
}

#[test]
fn the_quick_ways_with_numbers_agree_with_the_c_library() {
    let mut rng = fastrand::Rng::with_seed(8);
    for _ in 0..100_000 {
        let digits = if rng.bool() { 14 } else { rng.usize(1..=14) };
        // Halves, and the neighbours of halves and of powers of ten, are where rounding goes wrong.
        let mantissa = match rng.u8(..4) {
            0 => format!("{}5", rng.u64(..10_u64.pow(digits as u32))),
            1 => format!("{}{}", "9".repeat(rng.usize(digits - 1..=digits + 2)), rng.u8(..10)),
            2 => "1".into(),
            _ => (rng.u64(..) >> rng.u32(..64)).to_string(),
        };
        let near: f64 = format!("{mantissa}e{}", rng.i32(-22..4)).parse().unwrap();
        let value = [near.next_down(), near, -near, near.next_up()][rng.usize(..4)];
        let mut text = [0_u8; 32];
        // SAFETY: the format matches its arguments, and the length is that of the buffer.
        let len = unsafe {
            libc::snprintf(text.as_mut_ptr().cast(), 32, c"%.*g".as_ptr(), digits as i32, value)
        };
        let text = str::from_utf8(&text[..len as usize]).unwrap();
        assert_eq!(General { value, digits }.to_string(), text, "{value:e} to {digits} digits");
        for text in [text, &near.to_string()] {
            assert_eq!(parse_prefix(text.as_bytes()), Some((text.parse().unwrap(), text.len())));
        }
    }
}

#[test]
fn msgpack_numbers_take_their_smallest_form() {
    let sizes = [
        (127.0, 1),
        (128.0, 2),
        (65536.0, 5),
        (-32.0, 1),
        (-128.0, 2),
        (-129.0, 3),
        (-2147483649.0, 9),
        (1.5, 5),
        (0.1, 9),
    ];
    for (value, size) in sizes {
        let mut bytes = Vec::new();
        msgpack::put_number(&mut bytes, value);
        assert_eq!((read_msgpack(&bytes).unwrap(), bytes.len()), (value.to_string(), size));
    }
    assert_eq!(read_msgpack(b"\xdd\xff\xff\xff\xff\x01"), Err(msgpack::Malformed::Truncated));
}

#[test]
fn no_input_upsets_a_parser() {
    let mut rng = fastrand::Rng::with_seed(5);
    let mut noise = |alphabet: &[u8]| {
        (0..rng.usize(..24)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect::<Vec<_>>()
    };
    let every_byte: Vec<u8> = (0..=255).collect();
    let mut accepted = [0; 3];
    for _ in 0..30_000 {
        accepted[0] += usize::from(read_json(&noise(br#"[]{}"",:\u0019dxXep.-+ nai"#)).is_ok());
        accepted[1] += usize::from(read_msgpack(&noise(&every_byte)).is_ok());
        let format = noise(b"<>! bBhlTiIfdxcs01389");
        let mut fields = Fields::of(&format);
        while let Ok(Some(field)) = fields.next_field() {
            assert!(field.padding(accepted[2]) < field.size.max(1));
            if matches!(field.content, Content::Signed | Content::Unsigned | Content::Float)
                && field.size > 0
            {
                let mut bytes = Vec::new();
                field.put_number(&mut bytes, 100.0);
                assert_eq!((field.number(&bytes), bytes.len()), (100.0, field.size));
                accepted[2] += 1;
            }
        }
    }
    assert!(accepted.iter().all(|&count| count > 100), "{accepted:?}");
}
