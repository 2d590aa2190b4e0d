//! Turns a row's syntax line into the argument tree of `COMMAND DOCS`, which drives the hints
//! that redis-cli shows as one types.
//!
//! | Written | Means |
//! |---|---|
//! | `name`, `TOKEN`, `TOKEN name` | a value, a keyword, a value after a keyword |
//! | `[a]`, `<a \| b>`, `[a \| b]` | optional, a choice, an optional choice |
//! | `a b [a b ...]` | one or more |

use std::iter::Peekable;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Argument {
    pub name: String,
    pub token: Option<&'static str>,
    pub shape: Shape,
    pub is_optional: bool,
    pub is_multiple: bool,
    /// The token is repeated with each value.
    pub repeats_token: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Shape {
    #[default]
    Value,
    PureToken,
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

pub fn parse(syntax: &'static str) -> Vec<Argument> {
    let is_mark = |c: char| "[]<>|".contains(c);
    let pieces = syntax.split_inclusive(|c| is_mark(c) || c == ' ').flat_map(|piece| {
        let (word, mark) = piece.split_at(piece.trim_end_matches(is_mark).len());
        [word.trim(), mark]
    });
    sequence(&mut pieces.filter(|word| !word.is_empty()).peekable()).0
}

type Words<I> = Peekable<I>;

/// The arguments up to the next `|` or closing bracket, and whether they end with `...`.
fn sequence<I: Iterator<Item = &'static str>>(words: &mut Words<I>) -> (Vec<Argument>, bool) {
    let (mut arguments, mut has_ellipsis) = (Vec::new(), false);
    while let Some(word) = words.next_if(|word| !matches!(*word, "|" | "]" | ">")) {
        match word {
            "..." => has_ellipsis = true,
            "[" | "<" => group(words, word == "[", &mut arguments),
            _ if is_token(word) => {
                let value =
                    words.next_if(|next| next.starts_with(|c: char| c.is_ascii_lowercase()));
                let shape = if value.is_some() { Shape::Value } else { Shape::PureToken };
                let name = value.unwrap_or(word).to_lowercase();
                arguments.push(Argument { name, token: Some(word), shape, ..Argument::default() });
            }
            _ => arguments.push(Argument { name: word.into(), ..Argument::default() }),
        }
    }
    (arguments, has_ellipsis)
}

/// Reads to the closing bracket, and adds what it finds to the arguments before it.
fn group<I: Iterator<Item = &'static str>>(
    words: &mut Words<I>,
    is_optional: bool,
    before: &mut Vec<Argument>,
) {
    let mut choices = vec![sequence(words)];
    while words.next() == Some("|") {
        choices.push(sequence(words));
    }
    if let [(repeated, true)] = &choices[..]
        && let Some(start) = before.len().checked_sub(repeated.len())
        && before[start..]
            .iter()
            .map(|argument| &argument.name)
            .eq(repeated.iter().map(|argument| &argument.name))
    {
        let repeats_token = repeated.first().is_some_and(|first| first.token.is_some());
        let once = block(before.split_off(start));
        before.push(Argument {
            is_multiple: true,
            repeats_token: repeats_token && once.token.is_some(),
            ..once
        });
        return;
    }
    let is_multiple = choices.iter().any(|&(_, has_ellipsis)| has_ellipsis);
    let mut choices: Vec<_> = choices.into_iter().map(|(arguments, _)| block(arguments)).collect();
    let whole = match choices.len() {
        1 => choices.remove(0),
        _ => Argument {
            name: joined_names(&choices),
            shape: Shape::OneOf(choices),
            ..Argument::default()
        },
    };
    before.push(Argument { is_optional, is_multiple: is_multiple || whole.is_multiple, ..whole });
}

fn block(mut arguments: Vec<Argument>) -> Argument {
    if arguments.len() == 1 {
        return arguments.remove(0);
    }
    let (name, token) = (
        joined_names(&arguments),
        arguments
            .first_mut()
            .filter(|first| first.shape == Shape::Value && !first.is_optional)
            .and_then(|first| first.token.take()),
    );
    Argument { name, token, shape: Shape::Block(arguments), ..Argument::default() }
}

fn joined_names(arguments: &[Argument]) -> String {
    arguments.iter().map(|argument| argument.name.as_str()).collect::<Vec<_>>().join("_")
}

fn is_token(word: &str) -> bool {
    !word.contains(|c: char| c.is_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Writes a tree out again, by the rules that redis-cli uses for its hints.
    fn hint(arguments: &[Argument], separator: &str) -> String {
        let one = |argument: &Argument| {
            let body = match &argument.shape {
                Shape::Value => argument.name.clone(),
                Shape::PureToken => String::new(),
                Shape::OneOf(choices) => hint(choices, " | "),
                Shape::Block(parts) => hint(parts, " "),
            };
            let once = format!("{} {body}", argument.token.unwrap_or("")).trim().to_owned();
            let again = if argument.repeats_token { &once } else { &body };
            let text = if argument.is_multiple { format!("{once} [{again} ...]") } else { once };
            match (&argument.shape, argument.is_optional) {
                (_, true) => format!("[{text}]"),
                (Shape::OneOf(_), false) => format!("<{text}>"),
                _ => text,
            }
        };
        arguments.iter().map(one).collect::<Vec<_>>().join(separator)
    }

    #[test]
    fn a_tree_prints_as_the_line_that_it_came_from() {
        for syntax in [
            "",
            "key value [NX | XX] [GET] [EX seconds | KEEPTTL]",
            "key score member [score member ...]",
            "<ON | OFF> [PREFIX prefix [PREFIX prefix ...]] [LIMIT offset count]",
            "[protover [AUTH username password]] [ID id [id ...]]",
        ] {
            assert_eq!(hint(&parse(syntax), " "), syntax);
        }
    }
}
