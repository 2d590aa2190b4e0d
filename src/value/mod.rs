//! The types that a key can hold. They know nothing of keys, commands, settings or clocks.

pub mod hash;
pub mod list;
pub mod pairs;
pub mod set;
pub mod stream;
pub mod zset;

use self::hash::Hash;
use self::list::List;
use self::set::Set;
use self::stream::Stream;
use self::zset::SortedSet;
use crate::protocol::number::parse_i64;

/// A value with an allocation of its own. Small strings live inside their key's entry instead.
#[derive(Clone)]
pub enum Value {
    String(Vec<u8>),
    List(List),
    Set(Set),
    Hash(Hash),
    SortedSet(SortedSet),
    Stream(Box<Stream>),
}

/// A borrowed value, wherever it is stored.
#[derive(Clone, Copy)]
pub enum View<'a> {
    String(&'a [u8]),
    List(&'a List),
    Set(&'a Set),
    Hash(&'a Hash),
    SortedSet(&'a SortedSet),
    Stream(&'a Stream),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
}

impl Type {
    /// The name that TYPE reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Set => "set",
            Self::Hash => "hash",
            Self::SortedSet => "zset",
            Self::Stream => "stream",
        }
    }
}

impl Value {
    #[inline]
    pub fn view(&self) -> View<'_> {
        match self {
            Self::String(bytes) => View::String(bytes),
            Self::List(list) => View::List(list),
            Self::Set(set) => View::Set(set),
            Self::Hash(hash) => View::Hash(hash),
            Self::SortedSet(zset) => View::SortedSet(zset),
            Self::Stream(stream) => View::Stream(stream),
        }
    }

    /// Whether this is a collection that has lost its last element, and its key with it.
    /// Strings and streams may be empty.
    pub fn is_exhausted(&self) -> bool {
        !matches!(self, Self::String(_) | Self::Stream(_)) && self.view().element_count() == 0
    }

    /// The bytes that the value owns beyond its own size.
    pub fn memory_usage(&self) -> usize {
        match self {
            Self::String(bytes) => bytes.capacity(),
            Self::List(list) => list.memory_usage(),
            Self::Set(set) => set.memory_usage(),
            Self::Hash(hash) => hash.memory_usage(),
            Self::SortedSet(zset) => zset.memory_usage(),
            Self::Stream(stream) => stream.memory_usage(),
        }
    }

    /// The part of [`Value::memory_usage`] that a clone does not share.
    pub fn copy_bytes(&self) -> usize {
        match self {
            Self::List(list) => list.copy_bytes(),
            Self::Stream(stream) => stream.copy_bytes(),
            _ => self.memory_usage(),
        }
    }
}

impl View<'_> {
    #[inline]
    pub fn kind(self) -> Type {
        match self {
            Self::String(_) => Type::String,
            Self::List(_) => Type::List,
            Self::Set(_) => Type::Set,
            Self::Hash(_) => Type::Hash,
            Self::SortedSet(_) => Type::SortedSet,
            Self::Stream(_) => Type::Stream,
        }
    }

    /// Redis's name for the form in which it would store the value.
    pub fn encoding(self) -> &'static str {
        const MAX_EMBEDDED_BYTES: usize = 44;
        match self {
            Self::String(bytes) if parse_i64(bytes).is_some() => "int",
            Self::String(bytes) if bytes.len() <= MAX_EMBEDDED_BYTES => "embstr",
            Self::String(_) => "raw",
            Self::List(list) => list.encoding(),
            Self::Set(set) => set.encoding(),
            Self::Hash(hash) => hash.encoding(),
            Self::SortedSet(zset) => zset.encoding(),
            Self::Stream(_) => "stream",
        }
    }

    /// A string counts as one element.
    pub fn element_count(self) -> usize {
        match self {
            Self::String(_) => 1,
            Self::List(list) => list.len(),
            Self::Set(set) => set.len(),
            Self::Hash(hash) => hash.len(),
            Self::SortedSet(zset) => zset.len(),
            Self::Stream(stream) => stream.len(),
        }
    }
}

/// One of the types inside a [`Value`], so that a command can ask for a key by the type it needs.
pub trait Typed: Default + 'static {
    const TYPE: Type;
    /// What a reader gets: the type itself, except that a string is read as a slice.
    type Borrowed: ?Sized;

    fn from_view(view: View<'_>) -> Option<&Self::Borrowed>;
    fn from_value(value: &Value) -> Option<&Self>;
    fn from_value_mut(value: &mut Value) -> Option<&mut Self>;
    fn into_value(self) -> Value;
}

macro_rules! typed {
    ($($variant:ident: $owned:ty => $borrowed:ty,)*) => {$(
        impl Typed for $owned {
            const TYPE: Type = Type::$variant;
            type Borrowed = $borrowed;

            #[inline]
            fn from_view(view: View<'_>) -> Option<&$borrowed> {
                if let View::$variant(inner) = view { Some(inner) } else { None }
            }

            #[inline]
            fn from_value(value: &Value) -> Option<&Self> {
                if let Value::$variant(inner) = value { Some(inner) } else { None }
            }

            #[inline]
            fn from_value_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$variant(inner) = value { Some(inner) } else { None }
            }

            fn into_value(self) -> Value {
                Value::$variant(self.into())
            }
        }
    )*};
}

/// A string, where a command names the type that it wants.
pub type Str = Vec<u8>;

typed! {
    String: Str => [u8],
    List: List => List,
    Set: Set => Set,
    Hash: Hash => Hash,
    SortedSet: SortedSet => SortedSet,
    Stream: Stream => Stream,
}
