//! Lines of quoted words: the syntax of inline commands, config files and MONITOR's output.

/// Splits a line at white space, honouring `"..."` with escapes and `'...'` without.
///
/// Returns `None` if a quote is left open, or is closed in the middle of a word.
pub fn split(mut line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let (word, rest) = first_word(line)?;
        words.push(word);
        line = rest;
    }
}

/// Decodes the word that starts `line`, and returns it with whatever follows it.
pub fn first_word(line: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let is_plain = |byte: &&u8| !byte.is_ascii_whitespace() && !matches!(byte, b'"' | b'\'');
    let (plain, rest) = line.split_at(line.iter().take_while(is_plain).count());
    let mut word = plain.to_vec();
    let rest = match rest {
        [quote @ (b'"' | b'\''), quoted @ ..] => unquote(*quote, quoted, &mut word)?,
        _ => rest,
    };
    rest.first().is_none_or(u8::is_ascii_whitespace).then_some((word, rest))
}

fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let (byte, rest) = match text {
            [] => return None,
            [byte, rest @ ..] if *byte == quote => return Some(rest),
            [b'\\', escape, rest @ ..] if quote == b'"' => unescape(*escape, rest),
            [b'\\', b'\'', rest @ ..] => (b'\'', rest),
            [byte, rest @ ..] => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

const NAMED_ESCAPES: [(u8, u8); 5] =
    [(b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'a', 0x07), (b'b', 0x08)];

fn unescape(escape: u8, rest: &[u8]) -> (u8, &[u8]) {
    let mut decoded = [0];
    if escape == b'x'
        && let Some((digits, rest)) = rest.split_at_checked(2)
        && hex::decode_to_slice(digits, &mut decoded).is_ok()
    {
        return (decoded[0], rest);
    }
    let named = NAMED_ESCAPES.iter().find(|(name, _)| *name == escape);
    (named.map_or(escape, |(_, byte)| *byte), rest)
}

/// Puts `word` in double quotes, as printable ASCII that [`split`] reads back unchanged.
pub fn quote(word: &[u8]) -> String {
    let mut text = String::with_capacity(word.len() + 2);
    text.push('"');
    for &byte in word {
        match (byte, NAMED_ESCAPES.iter().find(|(_, named)| *named == byte)) {
            (_, Some((name, _))) => text.extend(['\\', char::from(*name)]),
            (b'"' | b'\\', _) => text.extend(['\\', char::from(byte)]),
            (b' '..=b'~', _) => text.push(byte.into()),
            _ => text.push_str(&format!("\\x{byte:02x}")),
        }
    }
    text.push('"');
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_quoted_words() {
        let words = split(br#" set	a"b c" 'it\'s\n' "\x41\n\q\xz" "" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"ab c", b"it's\\n", b"A\nqxz", b""]);
    }

    #[test]
    fn refuses_unbalanced_quotes() {
        for line in [r#""open"#, "'open", r#""a"b"#, r#""a\"#] {
            assert_eq!(split(line.as_bytes()), None, "{line}");
        }
    }

    #[test]
    fn every_byte_survives_quoting() {
        let word: Vec<u8> = (0..=255).collect();
        assert_eq!(split(quote(&word).as_bytes()), Some(vec![word]));
    }
}
