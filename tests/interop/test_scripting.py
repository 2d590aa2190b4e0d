"""Lua's libraries against Redis on generated values, and rollback on generated commands."""

from collections.abc import Callable
from random import Random

import pytest
from support import Error, Generator, Server, contents, fill

# Compiles its argument as a list of expressions, and describes the values or the error exactly.
EVALUATE = """
local function show(value)
  if type(value) == 'number' then
    return value ~= value and 'nan' or string.format('%.17g', value)
  elseif type(value) == 'string' then
    return #value .. ':' .. value
  elseif type(value) ~= 'table' then
    return type(value) == 'userdata' and 'null' or tostring(value)
  end
  local entries = {}
  for key, item in pairs(value) do
    entries[#entries + 1] = (show(key) .. '=' .. show(item)):gsub('[^ -~]', string.byte)
  end
  table.sort(entries)
  return '{' .. table.concat(entries, ',') .. '}'
end
local outcome = {pcall(assert(loadstring('return ' .. ARGV[1], '=case')))}
return {outcome[1] and 1 or 0, show(outcome)}
"""

EDGES = [0, 31, 32, 127, 128, 255, 256, 2**15, 2**16, 2**31, 2**32, 10**14, 2**53, 2**62]
JSON_PIECES = (
    rb'[ ] { } , : " "a" "\u00e9\n" "\ud83d\ude00" "\ud800" "\x" \ true false null tru 0 -1 01 +2 '
    rb"1.5e3 1. .5 0x1F 0x1.8p1 1e 1e999 - inf -Infinity nan"
).split() + [b" ", b"\0", b"\n"]


class Cases:
    """Lua expressions that exercise one library each."""

    def __init__(self, seed: int) -> None:
        self.random = Random(seed)

    def number(self) -> str:
        random = self.random
        sign = random.choice([1, -1])
        choices = [
            sign * random.choice(EDGES) + random.randint(-1, 1),
            random.randint(-999, 999) / 2 ** random.randint(0, 12),
            sign * random.random() * 10.0 ** random.randint(-20, 18),
        ]
        return repr(random.choice(choices))

    def noise(self, longest: int) -> bytes:
        return self.random.randbytes(self.random.randint(0, longest))

    def value(self, depth: int = 0) -> str:
        random = self.random
        match random.randrange(7 if depth < 3 else 4):
            case 0 | 1:
                return self.number()
            case 2:
                return quoted(self.noise(random.choice([4, 40, 300])))
            case 3:
                return random.choice(["true", "false", "nil", "cjson.null"])
            case 4 | 5:
                items = [self.value(depth + 1) for _ in range(random.choice([0, 1, 3, 17]))]
            case _:
                keys = [quoted(self.noise(5)), str(random.randint(-1, 14)), "1.5"]
                items = [f"[{key}]={self.value(depth + 1)}" for key in random.sample(keys, 2)]
        return "{" + ",".join(items) + "}"

    def cjson(self) -> str:
        random = self.random
        text = b"".join(random.choices(JSON_PIECES, k=random.randint(1, 4)))
        digits = f"local c = cjson.new() c.encode_number_precision({random.randint(1, 14)})"
        return random.choice(
            [
                f"cjson.encode({self.value()})",
                f"cjson.decode(cjson.encode({self.value()}))",
                f"cjson.decode({quoted(random.choice([text, b'[' + text + b']']))})",
                f"(function() {digits} return c.encode({self.number()}) end)()",
            ]
        )

    def cmsgpack(self) -> str:
        random = self.random
        packed = f"cmsgpack.pack({self.value()}, {self.value()})"
        # Without tags for maps, whose keys may be nil or tables, which `show` cannot tell apart.
        noise = bytes(byte for byte in self.noise(10) if not (byte >> 4 == 8 or byte >> 1 == 0x6F))
        return random.choice(
            [
                packed,
                f"cmsgpack.unpack({packed})",
                f"cmsgpack.unpack_one({packed}:sub(1, {random.randint(0, 40)}))",
                f"cmsgpack.unpack_limit({quoted(noise)}, 2, {random.randint(0, 2)})",
            ]
        )

    def struct(self) -> str:
        random = self.random
        options = "< > ! !2 !4 x b B h H l L T i I i1 I2 i3 I5 i8 f d s c c3 c0 z".split()
        chosen = random.choices(options, k=random.randint(1, 6))
        layout = quoted(" ".join(chosen).encode())
        values = [
            quoted(self.noise(6)) if option[0] in "sc" else self.number()
            for option in chosen
            if option[0] not in "<>!x"
        ]
        packed = f"struct.pack({', '.join([layout, *values])})"
        return random.choice(
            [
                packed,
                f"struct.unpack({layout}, {packed})",
                f"struct.unpack({layout}, {quoted(self.noise(30))}, {random.randint(1, 3)})",
                f"struct.size({layout})",
            ]
        )

    def bit(self) -> str:
        names = "tobit bnot bswap band bor bxor lshift rshift arshift rol ror tohex".split()
        return f"bit.{self.random.choice(names)}({self.number()}, {self.random.randint(-40, 40)})"

    def math(self) -> str:
        seed, high = self.random.randrange(-(2**31), 2**31), self.random.randint(1, 10**9)
        return f"math.randomseed({seed}), math.random(), math.random({high}), math.random(-9, 9)"


def quoted(text: bytes) -> str:
    return '"' + "".join(f"\\{byte:03}" for byte in text) + '"'


@pytest.mark.parametrize("case", [Cases.cjson, Cases.cmsgpack, Cases.struct, Cases.bit, Cases.math])
def test_libraries_agree_with_redis(
    skerry: Server, redis7: Server, case: Callable[[Cases], str], seed: int, full: bool
) -> None:
    cases = Cases(seed)
    expressions = [case(cases) for _ in range(20_000 if full else 2000)]
    succeeded = 0
    with skerry.connect() as ours, redis7.connect() as theirs:
        for expression in expressions:
            expected = theirs.call("EVAL", EVALUATE, 0, expression)
            assert ours.call("EVAL", EVALUATE, 0, expression) == expected, expression
            succeeded += expected[0]
    assert succeeded > len(expressions) / 2


def test_rollback_undoes_every_kind_of_command(skerry: Server, seed: int, full: bool) -> None:
    generator = Generator(seed, newer=True, unrepeatable=True, scripts=False)
    fill(skerry, size=200)
    with skerry.connect() as connection:
        for _ in range(200 if full else 20):
            connection.pipeline(generator.commands(200))
            calls = [
                f"redis.pcall(unpack{{{', '.join(map(quoted, command))}}})"
                for command in generator.commands(300)
            ]
            before = contents(skerry)
            with pytest.raises(Error, match="undo"):
                script = "\n".join(["#!lua flags=rollback", *calls, "error('undo')"])
                connection.call("EVAL", script, 0)
            assert contents(skerry) == before


def test_function_dumps_move_both_ways(skerry: Server, valkey: Server) -> None:
    code = "#!lua name=lib\nredis.register_function('answer', function() return 42 end)"
    valkey.call("FUNCTION", "LOAD", code)
    for source, target in [(valkey, skerry), (skerry, valkey)]:
        dump = source.call("FUNCTION", "DUMP")
        target.call("FUNCTION", "FLUSH")
        target.call("FUNCTION", "RESTORE", dump)
        assert target.call("FCALL", "answer", 0) == 42
