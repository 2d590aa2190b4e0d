"""The arguments that the grammar's lower-case words stand for: mostly plain, sometimes at an edge.

Pools are small, so that commands meet each other's data. No expiry time falls due during a test,
and no argument makes a server build something huge.
"""

from random import Random

I64_MAX = 2**63 - 1
U64_MAX = 2**64 - 1
# Absolute expiry times start here, in 2096, and relative ones end well before.
FAR_FUTURE_S = 4_000_000_000

JUNK = ["", "x", "1.5x", " 1", "+1", "01", "-0", "nan", 2**64]
EDGE_INTEGERS = [I64_MAX, -I64_MAX, -I64_MAX - 1, I64_MAX + 1, 2**31, -(2**31) - 1, 2**32]
EDGE_FLOATS = ["inf", "-inf", "+inf", "1e308", "-1e308", "1e400", "5e-324", "0x10", ".5", "1e17"]
MEMBERS = ["a", "b", "c", "ab", "B", "", "0", "1", "2", "-1", "10", "01", "1.5", b"\xff\x00\r\n", "é"]

KEYS = {
    "string": ["s0", "s1", "s2", "{t}s"],
    "list": ["l0", "l1", "{t}l"],
    "set": ["e0", "e1", "{t}e"],
    "hash": ["h0", "h1"],
    "zset": ["z0", "z1", "{t}z"],
    "stream": ["x0", "x1"],
    "spare": ["", b"\x00k\xff", "spare key"],
}
QUEUE_KEY = b"queue"
ANY_KEY = [key for pool in KEYS.values() for key in pool]

Word = bytes | str | int | float


class Vocabulary:
    def __init__(self, random: Random, odd_rate: float) -> None:
        self._random, self._odd_rate = random, odd_rate
        self._stream_ms = 1

    def _pick(self, *words: Word) -> Word:
        return self._random.choice(words)

    def _mostly(self, plain: Word, *odd: Word) -> Word:
        return self._pick(*odd) if self._random.random() < self._odd_rate else plain

    def _between(self, low: int, high: int) -> int:
        return self._random.randint(low, high)

    def _key_of(self, kind: str) -> Word:
        return self._mostly(self._pick(*KEYS[kind]), *ANY_KEY)

    def key(self) -> Word:
        return self._pick(*ANY_KEY)

    def spare(self) -> Word:
        return self._key_of("spare")

    def string_key(self) -> Word:
        return self._key_of("string")

    def list_key(self) -> Word:
        return self._key_of("list")

    def set_key(self) -> Word:
        return self._key_of("set")

    def hash_key(self) -> Word:
        return self._key_of("hash")

    def zset_key(self) -> Word:
        return self._key_of("zset")

    def stream_key(self) -> Word:
        # Their errors quote the key, and Redis stops quoting at a NUL.
        return key if isinstance(key := self._key_of("stream"), str) else ""

    # The next six are kept apart from other keys. Ranges by name are undefined where scores differ,
    # as are places with arbitrary scores and the order of a set that SORT leaves unsorted. The last
    # two hold what a server is free to choose.

    def lex_key(self) -> Word:
        return self._pick("lex0", "lex1")

    def geo_key(self) -> Word:
        return self._pick("geo0", "geo0", "geo1")

    def distances_key(self) -> Word:
        return "distances"

    def sort_key(self) -> Word:
        return "sortable"

    def sketch_key(self) -> Word:
        return self._pick("sketch0", "sketch1", "sketch2")

    def clock_key(self) -> Word:
        return "clock"

    def queue_key(self) -> Word:
        """For ACKED, which Redis 8.2 gets wrong once a group has been destroyed."""
        return QUEUE_KEY

    def db(self) -> Word:
        return self._mostly(self._between(0, 2), -1, 16, *EDGE_INTEGERS)

    def type(self) -> Word:
        return self._pick("string", "list", "set", "hash", "zset", "stream")

    def glob(self) -> Word:
        return self._pick("*", "?", "[a-l]*", "[^s]?", "*1", "{t}*", "\\a", "1*0", "[", "")

    def lookup(self) -> Word:
        return self._pick("#", "s*", "h*->f0", "missing*")

    def member(self) -> Word:
        return self._pick(*MEMBERS)

    def digest(self) -> Word:
        """Those of "", "a" and "0". Redis 8.6 refuses other lengths only where it has a string."""
        return self._mostly(self._pick("2d06800538d394c2", "e6c632b61e964e1f", "1982E3A7BB241055"), "x")

    def field(self) -> Word:
        return self._pick("f0", "f1", "f2", "f3", "7", "")

    def number(self) -> Word:
        return self._between(-50, 1000)

    def value(self) -> Word:
        match self._between(0, 19):
            case 0:
                # SORT ALPHA stops at a NUL in Redis, so these differ before they can have one.
                noise = self._random.randbytes(self._pick(4, 55, 56, 57, 130, 300))
                return b"v%07d" % self._between(0, 10**7 - 1) + noise
            case 1:
                return self.integer()
        return self.member()

    def integer(self) -> Word:
        edge = self._pick(1, -1) * 2 ** self._pick(7, 12, 15, 23, 31, 53) - self._between(0, 1)
        return self._mostly(self._pick(self._between(-5, 5), edge), *EDGE_INTEGERS, *JUNK)

    def float(self) -> Word:
        plain = self._pick(self._between(-3, 5), self._between(-30, 50) / 10)
        return self._mostly(plain, *EDGE_FLOATS, *JUNK)

    def index(self) -> Word:
        return self._mostly(self._pick(0, -1, self._between(-9, 9), 70, -70), *EDGE_INTEGERS, *JUNK)

    def count(self) -> Word:
        return self._mostly(self._pick(0, 1, 1, 2, 3, 10, -1), -2, *EDGE_INTEGERS, *JUNK)

    def sample(self) -> Word:
        return self._mostly(self._between(-4, 6), 1000, I64_MAX + 1, *JUNK)

    def length(self) -> Word:
        return self._mostly(self._between(0, 30), -1, I64_MAX, *JUNK)

    def offset(self) -> Word:
        return self._mostly(self._between(0, 100), -1, "#1", "#-1", 2**32 + 8, I64_MAX, *JUNK)

    def bit(self) -> Word:
        return self._mostly(self._between(0, 1), 2, -1, *JUNK)

    def bits(self) -> Word:
        # Near the least 64-bit integer, Redis's own check overflows and saturates the wrong way.
        return self._mostly(self._between(-(2**34), 2**34) >> self._between(0, 34), I64_MAX, *JUNK)

    def width(self) -> Word:
        plain = f"{self._pick('i', 'u')}{self._pick(1, 5, 8, 16, 33, 63)}"
        return self._mostly(plain, "i64", "u64", "i0", "i65", "I8", "x8")

    def seconds(self) -> Word:
        return self._mostly(self._between(10**5, 10**9), 0, -1, I64_MAX, -I64_MAX - 1, *JUNK)

    def millis(self) -> Word:
        return self._mostly(self._between(10**8, 10**12), 0, -1, I64_MAX, *JUNK)

    def at_seconds(self) -> Word:
        return self._mostly(FAR_FUTURE_S + self._between(0, 5), 1, 0, -1, I64_MAX, *JUNK)

    def at_millis(self) -> Word:
        return self._mostly(FAR_FUTURE_S * 1000 + self._between(0, 5) * 499, 1, 0, -1, *JUNK)

    def timeout(self) -> Word:
        return self._mostly(self._pick(0, 0.01, 1), -1, "inf", "1e30", *JUNK)

    def score_bound(self) -> Word:
        # Redis takes a bound with a space in front, and Valkey does not.
        score = str(self.float()).strip()
        return self._pick("-inf", "+inf", score, score, f"({score}")

    def lex_bound(self) -> Word:
        bound = f"{self._pick('[', '(')}{self._pick('', '1', '5', 'a', 'ab', 'c')}"
        return self._mostly(self._pick("-", "+", bound, bound), "+a", *JUNK)

    def place(self) -> Word:
        return f"p{self._between(0, 7)}"

    def lon(self) -> Word:
        return self._mostly(round(self._random.uniform(10, 14), 6), 180.1, "inf", "x", "")

    def lat(self) -> Word:
        return self._mostly(round(self._random.uniform(50, 54), 6), 85.06, -90, "x", "")

    def distance(self) -> Word:
        return self._mostly(self._pick(50, 150.5, 400, 200_000), 0, -1, "x")

    def unit(self) -> Word:
        return self._mostly(self._pick("km", "km", "KM", "mi", "m", "ft"), "yd")

    def group(self) -> Word:
        return self._pick("g0", "g0", "g1")

    def consumer(self) -> Word:
        return self._pick("c0", "c1", "")

    def idle(self) -> Word:
        return self._mostly(self._pick(0, 0, 0, 10**9), -1, "x")

    def new_id(self) -> Word:
        self._stream_ms += self._between(0, 1)
        plain = f"{self._stream_ms}-{self._pick('*', '*', 0, 1)}"
        return self._mostly(plain, "0-0", "0-*", "1-", "-1", "x", self._stream_ms, f"{2**64}-0")

    def old_id(self) -> Word:
        ms = max(0, self._stream_ms - self._between(0, 6))
        return self._mostly(f"{ms}-{self._pick(0, 0, 1)}", 0, ms, "x", "-", "+", f"{ms}-{U64_MAX}")

    def read_id(self) -> Word:
        # After the newest entry is deleted, Valkey's `XREAD +` departs from Redis's documentation.
        return "0-0" if (id := self.old_id()) == "+" else id

    def id_bound(self) -> Word:
        plain = self._pick("-", "+", self.old_id(), f"({self.old_id()}")
        return self._mostly(plain, "(0-0", f"({U64_MAX}-{U64_MAX}", U64_MAX)
