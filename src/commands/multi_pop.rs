//! The arguments that LMPOP, ZMPOP and their blocking forms share.

use crate::engine::kit::*;

const NO_KEYS: Error = Error::fixed("ERR numkeys should be greater than 0");
const NO_COUNT: Error = Error::fixed("ERR count should be greater than 0");

/// `numkeys key [key ...] end [COUNT count]`
pub struct MultiPop<'a, End> {
    pub keys: Args<'a>,
    pub end: End,
    pub count: usize,
}

impl<'a, End> MultiPop<'a, End> {
    pub fn parse(words: Args<'a>, parse_end: fn(&[u8]) -> Result<End>) -> Result<Self> {
        let key_count = args::at_least(words[0], 1, NO_KEYS)?;
        let (keys, rest) = words[1..].split_at_checked(key_count).ok_or(Error::SYNTAX)?;
        let mut options = Options::new(rest);
        let mut pop = Self { keys, end: parse_end(options.value()?)?, count: 1 };
        if options.accept("COUNT") {
            pop.count = args::at_least(options.value()?, 1, NO_COUNT)?;
        }
        options.finish().map(|()| pop)
    }
}
