//! `cjson`, `cmsgpack`, `struct`, `bit` and `math.random`. The expected values are Redis's.

use super::{check_scripts, eval};
use crate::support::Server;

#[test]
fn cjson() {
    check_scripts(
        r#"
        return cjson.encode({1, nil, {}, {[1.5] = "a/\0"}, 1e14, 1 / 3, cjson.null}) --> '[1,null,{},{"1.5":"a\/\u0000"},1e+14,0.33333333333333,null]'
        local v = cjson.decode('{"a": [1, null, "\\u00e9"]}') return {v.a[1], v.a[2] == cjson.null, v.a[3]} --> [1, 1, "\xc3\xa9"]
        return cjson.encode({[20] = 1}) --> -ERR user_script:1: Cannot serialise table: excessively sparse array ...
        cjson.encode_sparse_array(true) return cjson.encode({[20] = 1}) --> '{"20":1}'
        return cjson.encode(0 / 0) --> -ERR user_script:1: Cannot serialise number: must not be NaN or Inf ...
        local own = cjson.new() own.encode_invalid_numbers("null") return {own.encode(1 / 0), (pcall(cjson.encode, 1 / 0))} --> ["null", nil]
        return cjson.decode({}) --> -ERR user_script:1: bad argument #1 to 'decode' (string expected, got table) ...
        "#,
    );
}

#[test]
fn cmsgpack() {
    check_scripts(
        r#"
        return cmsgpack.pack({}, {1, -200}, {a = true}, 1.5, nil) --> "\x90\x92\x01\xd1\xff\x38\x81\xa1a\xc3\xca\x3f\xc0\x00\x00\xc0"
        return {cmsgpack.unpack(cmsgpack.pack({1, {"x"}}, 2^40))} --> [[1, ["x"]], 1099511627776]
        return {{cmsgpack.unpack_one("\1\2")}, {cmsgpack.unpack_limit("\1\2\3", 5, 1)}} --> [[1, 1], [-1, 2, 3]]
        return cmsgpack.unpack("\145") --> -ERR user_script:1: Missing bytes in input...
        local t = {} for i = 1, 17 do t = {[t] = 1} end return cmsgpack.unpack(cmsgpack.pack(t)) --> -ERR ...table index is nil...
        "#,
    );
}

#[test]
fn struct_() {
    check_scripts(
        r#"
        return struct.pack(">bH<i3sc2", -1, 258, -2, "ab", "cde") --> "\xff\x01\x02\xfe\xff\xffab\x00cd"
        return {struct.unpack("bc0s", "\1abc\0")} --> ["a", "bc", 6]
        return {struct.size("bd"), struct.size("!bd"), struct.size("!4bd")} --> [9, 16, 12]
        return struct.unpack("i", "a") --> -ERR user_script:1: bad argument #2 to 'unpack' (data string too short) ...
        "#,
    );
}

#[test]
fn bit() {
    check_scripts(
        r#"
        return {bit.tobit(2^32 + 5), bit.tobit(2.5), bit.bnot(0), bit.bswap(1)} --> [5, 2, -1, 16777216]
        return {bit.band(7, 6, 12), bit.bor(1, 2, 4), bit.bxor(3, "1")} --> [4, 7, 2]
        return {bit.lshift(1, 33), bit.rshift(-1, 28), bit.arshift(-16, 2), bit.rol(2^31, 1), bit.ror(2, 1)} --> [2, 15, -4, 1, 1]
        return {bit.tohex(255), bit.tohex(255, -4)} --> ["000000ff", "00FF"]
        "#,
    );
}

#[test]
fn a_seed_gives_the_sequence_of_redis() {
    check_scripts(
        r#"
        math.randomseed(7) return {tostring(math.random()), math.random(100), math.random(5, 1e6)} --> ["0.26644419658298", 69, 265494]
        math.randomseed(-7.5) return tostring(math.random()) --> "0.07521187517569"
        return math.random(2, 1) --> -ERR user_script:1: bad argument #2 to 'random' (interval is empty) ...
        "#,
    );
}

#[test]
fn pcall_passes_on_many_results() {
    check_scripts(
        r#"
        return select("\35", pcall(cmsgpack.unpack, string.rep("a", 40))) --> 41
        return select("\35", pcall(string.byte, string.rep("a", 40), 1, -1)) --> 41
        "#,
    );
}

/// The decoders make small tables at once, and from the second of a shape on by copying a layout.
#[test]
fn a_decoded_table_is_like_one_that_was_filled_key_by_key() {
    let script = r#"
        local function describe(t)
          local words = {#t}
          for key, value in pairs(t) do words[#words + 1] = key .. "=" .. tostring(value) end
          return table.concat(words, " ")
        end
        local function compare(decode, text, keys, values)
          for copy = 1, 2 do
            local decoded, filled = decode(text), {}
            for at, key in ipairs(keys) do filled[key] = values[at] end
            for more = 1, 4 do
              assert(describe(decoded) == describe(filled), describe(filled))
              local key = more == 2 and #keys + 1 or "more" .. more
              decoded[key], filled[key] = more, more
            end
          end
        end
        math.randomseed(3)
        for round = 1, 200 do
          local keys, positions, values, members, pairs, items = {}, {}, {}, {}, "", ""
          for at = 1, round % 40 do
            keys[at], positions[at] = "k" .. math.random(round * 5), at
            values[at] = (round % 3 > 0 or math.random(4) > 1) and at or nil
            members[at] = ('"%s":%d'):format(keys[at], at)
            pairs, items = pairs .. cmsgpack.pack(keys[at], values[at]), items .. cmsgpack.pack(values[at])
          end
          compare(cjson.decode, "{" .. table.concat(members, ",") .. "}", keys, positions)
          compare(cjson.decode, "[" .. table.concat(positions, ",") .. "]", positions, positions)
          compare(cmsgpack.unpack, struct.pack(">BH", 0xde, #keys) .. pairs, keys, values)
          compare(cmsgpack.unpack, struct.pack(">BH", 0xdc, #keys) .. items, positions, values)
        end
        local text = '{"__index": {"inherited": 7}}'
        return {cjson.decode(text).__index.inherited, setmetatable({}, cjson.decode(text)).inherited}
    "#;
    eval(&mut Server::start().client(), script).check("[7, 7]");
}
