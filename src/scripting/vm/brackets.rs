//! Lets `[[` appear inside a `[[…]]` string or comment. Redis's Lua does; the stock one refuses.

use memchr::memmem;

/// Whether a compiler's error is that refusal.
pub fn is_complaint(problem: &[u8]) -> bool {
    memmem::find(problem, b"nesting of [[...]] is deprecated").is_some()
}

/// The same program, with each `[[…]]` that holds a `[[` turned into `[=[…]=]` or a higher level.
pub fn raise_nested(mut rest: &[u8]) -> Vec<u8> {
    let mut raised = Vec::with_capacity(rest.len());
    while !rest.is_empty() {
        let (token, after) = rest.split_at(token_len(rest));
        let (dashes, bracketed) = token.split_at(if token.starts_with(b"--") { 2 } else { 0 });
        match bracketed.strip_prefix(b"[[").and_then(|inner| inner.strip_suffix(b"]]")) {
            Some(text) if memmem::find(text, b"[[").is_some() => {
                let longest_run = text.split(|&byte| byte != b'=').map(<[u8]>::len).max();
                let level = &b"=".repeat(longest_run.unwrap_or(0) + 1)[..];
                raised.extend([dashes, b"[", level, b"[", text, b"]", level, b"]"].concat());
            }
            _ => raised.extend_from_slice(token),
        }
        rest = after;
    }
    raised
}

/// The length of the comment or string that `source` starts with, or else one.
fn token_len(source: &[u8]) -> usize {
    let len = match source {
        [b'-', b'-', comment @ ..] => long_bracket_len(comment)
            .or_else(|| memchr::memchr2(b'\n', b'\r', comment))
            .map(|len| len + 2),
        [quote @ (b'"' | b'\''), text @ ..] => {
            let mut is_escaped = false;
            let is_end = |byte: &u8| {
                let was_escaped = is_escaped;
                is_escaped = !was_escaped && *byte == b'\\';
                !was_escaped && byte == quote
            };
            text.iter().position(is_end).map(|len| len + 2)
        }
        _ => long_bracket_len(source).or(Some(1)),
    };
    len.unwrap_or(source.len())
}

/// If `source` opens a long bracket, the length up to its close, or else to the end.
fn long_bracket_len(source: &[u8]) -> Option<usize> {
    let inner = source.strip_prefix(b"[")?;
    let (level, inner) = inner.split_at(inner.iter().take_while(|&&byte| byte == b'=').count());
    let (text, close) = (inner.strip_prefix(b"[")?, [b"]", level, b"]"].concat());
    Some(memmem::find(text, &close).map_or(source.len(), |len| len + 2 * close.len()))
}
