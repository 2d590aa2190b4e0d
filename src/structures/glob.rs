//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^abc]` and `\` to escape.
//!
//! Every byte string is a pattern: an unclosed class runs to the end, and a final `\` is itself.
//! Matching never recurses or allocates, and takes at most pattern length times text length steps.

pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte)
}

pub fn matches_ignore_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte.to_ascii_lowercase())
}

/// The bytes that every matching text starts with.
pub fn literal_prefix(pattern: &[u8]) -> Vec<u8> {
    Tokens(pattern).map_while(Token::literal).collect()
}

/// The bytes that every matching text ends with.
pub fn literal_suffix(pattern: &[u8]) -> Vec<u8> {
    let mut suffix = Vec::new();
    for token in Tokens(pattern) {
        match token.literal() {
            Some(byte) => suffix.push(byte),
            None => suffix.clear(),
        }
    }
    suffix
}

fn matches_folded(pattern: &[u8], text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    if text.is_empty() {
        // In Redis no wildcard matches the empty text, but a lone `*` means "no filter".
        return matches!(pattern, b"" | b"*");
    }
    let mut tokens = Tokens(pattern);
    let mut at = 0;
    // Only the latest star is ever retried: what an earlier one could absorb, it can absorb too.
    let mut retry = None;
    loop {
        match (tokens.next(), text.get(at)) {
            (Some(Token::Star), _) if tokens.0.is_empty() => return true,
            (Some(Token::Star), _) => retry = Some((tokens.0, at + 1)),
            (token, None) => return token.is_none(),
            (Some(token), Some(&byte)) if token.accepts(byte, fold) => at += 1,
            _ => {
                let Some((after_star, next)) = retry else { return false };
                (tokens.0, at, retry) = (after_star, next, Some((after_star, next + 1)));
            }
        }
    }
}

#[derive(Clone, Copy)]
enum Token<'a> {
    Star,
    Any,
    Byte(u8),
    Class { negated: bool, members: &'a [u8] },
}

impl Token<'_> {
    fn literal(self) -> Option<u8> {
        if let Self::Byte(byte) = self { Some(byte) } else { None }
    }

    fn accepts(self, byte: u8, fold: impl Fn(u8) -> u8) -> bool {
        match self {
            Self::Star | Self::Any => true,
            Self::Byte(wanted) => fold(wanted) == fold(byte),
            Self::Class { negated, members } => {
                negated
                    != Members(members)
                        .any(|(low, high)| (fold(low)..=fold(high)).contains(&fold(byte)))
            }
        }
    }
}

/// The unread part of a pattern.
struct Tokens<'a>(&'a [u8]);

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    #[inline]
    fn next(&mut self) -> Option<Token<'a>> {
        let (token, rest) = match self.0 {
            [] => return None,
            [b'*', rest @ ..] => (Token::Star, rest),
            [b'?', rest @ ..] => (Token::Any, rest),
            [b'[', b'^', members @ ..] => {
                (Token::Class { negated: true, members }, after_class(members))
            }
            [b'[', members @ ..] => {
                (Token::Class { negated: false, members }, after_class(members))
            }
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (Token::Byte(*byte), rest),
        };
        self.0 = rest;
        Some(token)
    }
}

fn after_class(members: &[u8]) -> &[u8] {
    let mut members = Members(members);
    members.by_ref().for_each(drop);
    members.0.get(1..).unwrap_or_default()
}

/// The inclusive byte ranges of a class, up to its closing bracket.
struct Members<'a>(&'a [u8]);

impl Iterator for Members<'_> {
    type Item = (u8, u8);

    fn next(&mut self) -> Option<(u8, u8)> {
        let (a, b, rest) = match self.0 {
            [] | [b']', ..] => return None,
            [b'\\', byte, rest @ ..] => (*byte, *byte, rest),
            [from, b'-', to, rest @ ..] => (*from, *to, rest),
            [byte, rest @ ..] => (*byte, *byte, rest),
        };
        self.0 = rest;
        Some((a.min(b), a.max(b)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_redis_in_the_corners() {
        for (pattern, text, expected) in [
            ("h?llo*", "hello", true),
            ("h*o", "hello!", false),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("[z-a]", "m", true),
            ("[abc", "b", true),
            ("[]", "]", false),
            ("[^]", "x", true),
            ("[a-]", "^", true),
            ("[a-]", "-", false),
            (r"[\]]", "]", true),
            (r"\*", "a", false),
            (r"a\", r"a\", true),
            ("*", "", true),
            ("**", "", false),
            ("", "a", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} {text}");
        }
        assert!(matches_ignore_case(b"MAX[L-N]*y", b"maxmemorY"));
    }

    #[test]
    fn many_stars_are_not_exponential() {
        let pattern = "a*".repeat(1_000) + "b";
        assert!(!matches(pattern.as_bytes(), &[b'a'; 100_000]));
    }

    fn by_definition(tokens: &[Token], text: &[u8]) -> bool {
        match (tokens, text) {
            ([], _) => text.is_empty(),
            ([Token::Star, rest @ ..], _) => {
                (0..=text.len()).any(|at| by_definition(rest, &text[at..]))
            }
            ([token, rest @ ..], [byte, text @ ..]) => {
                token.accepts(*byte, |b| b) && by_definition(rest, text)
            }
            (_, []) => false,
        }
    }

    #[test]
    fn agrees_with_the_definition_and_with_its_literals() {
        let mut rng = fastrand::Rng::with_seed(7);
        let mut word = |alphabet: &[u8]| -> Vec<u8> {
            (0..rng.usize(1..7)).map(|_| *rng.choice(alphabet).unwrap()).collect()
        };
        for _ in 0..30_000 {
            let (pattern, text) = (word(br"aabb***?[]^-\"), word(b"aaabb]*"));
            let expected = by_definition(&Tokens(&pattern).collect::<Vec<_>>(), &text);
            assert_eq!(matches(&pattern, &text), expected, "{}", pattern.escape_ascii());
            if expected {
                assert!(text.starts_with(&literal_prefix(&pattern)));
                assert!(text.ends_with(&literal_suffix(&pattern)));
            }
        }
    }
}
