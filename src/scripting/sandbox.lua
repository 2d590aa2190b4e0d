-- Builds the world that scripts see. This runs once, with the stock globals, which no script
-- can reach afterwards. sandbox.rs has already put guards on the stock functions that need them.
local native, has_functions = ...
local concat, error, loadstring, pcall, rawget, type, xpcall =
  table.concat, error, loadstring, pcall, rawget, type, xpcall
local is_stopping = native.is_stopping

-- A sealed table is read-only, and so is its metatable, which is empty unless one is given.
local empty = {}
native.seal(setmetatable(empty, empty))
local function seal(contents, meta)
  return native.seal(setmetatable(contents, meta or empty))
end
local strict = seal({ __index = native.refuse_read })

local function pick(from, names)
  local picked = {}
  for name in names:gmatch("%S+") do
    picked[name] = from[name]
  end
  return picked
end

local globals = pick(_G, [[
  _VERSION assert collectgarbage error gcinfo getmetatable ipairs loadstring next pairs
  rawequal rawget rawset select setmetatable tonumber tostring type unpack
]])

-- Scripts written for Redis 6 expect the errors that they catch to be strings.
local function with_plain_error(succeeded, ...)
  local problem = ...
  if not succeeded and type(problem) == "table" and type(rawget(problem, "err")) == "string" then
    return false, problem.err
  end
  return succeeded, ...
end
function globals.pcall(...)
  return with_plain_error(pcall(...))
end

-- A handler for an error from the hook would run with hooks off, and so could never be stopped.
function globals.xpcall(body, handler)
  return xpcall(body, function(problem)
    if not is_stopping() then
      return handler(problem)
    end
  end)
end

-- The reader is drained first, so that no Lua code ever runs in the middle of the parser.
local function read_all(reader)
  local pieces = {}
  for piece in reader do
    if piece == "" then
      break
    elseif type(piece) ~= "string" and type(piece) ~= "number" then
      error("reader function must return a string", 0)
    end
    pieces[#pieces + 1] = piece
  end
  return concat(pieces)
end
function globals.load(reader, name)
  if type(reader) ~= "function" then
    error("bad argument #1 to 'load' (function expected, got " .. type(reader) .. ")", 2)
  end
  local succeeded, source = pcall(read_all, reader)
  if not succeeded then
    return nil, source
  end
  return loadstring(source, name or "=(load)")
end

-- What a library's top level sees.
local registrar = pick(redis, [[
  register_function log LOG_DEBUG LOG_VERBOSE LOG_NOTICE LOG_WARNING REDIS_VERSION REDIS_VERSION_NUM
]])
registrar = seal(registrar, strict)
local library_globals = seal({ redis = registrar, server = registrar }, strict)

redis.register_function = nil
if has_functions then
  redis.replicate_commands, redis.breakpoint, redis.debug = nil, nil, nil
end
os = pick(os, "clock")
for name in ("bit cjson cmsgpack coroutine math os redis string struct table"):gmatch("%S+") do
  globals[name] = seal(_G[name])
end
globals.server = globals.redis
globals._G = globals
seal(getmetatable(""))
seal(globals, strict)

-- A function keeps the environment of its library's top level, which saw other globals. So that
-- is an empty table, and sandbox.rs changes where it looks names up.
local environment_meta = seal({ __index = globals })
local environment = has_functions and seal({}, environment_meta) or globals

return {
  environment = environment,
  environment_meta = environment_meta,
  globals = globals,
  library_globals = library_globals,
  -- Lua makes these messages where a refused allocation would end the process. While they
  -- exist, making them allocates nothing.
  "C stack overflow",
  "cannot resume non-suspended coroutine",
  "error in error handling",
}
