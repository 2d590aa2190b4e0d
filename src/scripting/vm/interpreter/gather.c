/*
 * Making a table at once from values on the stack.
 *
 * The table must be exactly what storing them one by one would give, because scripts can tell: by
 * the order of `pairs` and `cjson.encode`, and by `#`. Merely starting with the right size would
 * put keys that collide in other places. But those places depend only on the keys' hashes and their
 * order, and documents come in few shapes. So the first table of a shape is built the slow way, and
 * the rest copy its layout.
 */

#define MAX_SHAPE_KEYS 32
#define SHAPE_BITS 7
#define NO_LINK 0xff

/* The layout of a table whose keys are strings with different hashes. */
typedef struct Shape {
  lu_byte len;
  lu_byte lastfree;
  struct {
    unsigned int hash;
    lu_byte node;
    lu_byte link; /* the next node in its chain */
  } keys[MAX_SHAPE_KEYS];
} Shape;

/* A shape refers to no Lua object, so every state on the thread can use it. */
static _Thread_local Shape shapes[1 << SHAPE_BITS];

/* Where the shape of these entries is kept, if they can have one. */
static Shape *shape_for(const TValue *entries, int len) {
  unsigned int hash = 0;
  if (len == 0 || len > MAX_SHAPE_KEYS) return NULL;
  for (int at = 0; at < len; at++) {
    if (!ttisstring(&entries[2 * at]) || ttisnil(&entries[2 * at + 1])) return NULL;
    hash = (hash + key_hash(rawtsvalue(&entries[2 * at]))) * 0x9e3779b1u;
  }
  return &shapes[hash >> (32 - SHAPE_BITS)];
}

static int has_shape(const Shape *shape, const TValue *entries, int len) {
  if (shape->len != len) return 0;
  for (int at = 0; at < len; at++)
    if (shape->keys[at].hash != tsvalue(&entries[2 * at])->keyhash) return 0;
  return 1;
}

static void learn_shape(Shape *shape, const Table *table, const TValue *entries, int len) {
  lu_int32 taken = 0;
  shape->len = 0;
  for (int at = 0; at < len; at++) {
    unsigned int hash = tsvalue(&entries[2 * at])->keyhash;
    Node *node = hashpow2(table, hash);
    while (tsvalue(key2tval(node))->keyhash != hash) node = gnext(node);
    int place = node - table->node;
    if (taken >> place & 1) return; /* a key or a hash came twice */
    taken |= 1u << place;
    shape->keys[at].hash = hash;
    shape->keys[at].node = place;
    shape->keys[at].link = gnext(node) ? gnext(node) - table->node : NO_LINK;
  }
  shape->lastfree = table->lastfree - table->node;
  shape->len = len;
}

static Table *copy_shape(lua_State *L, const Shape *shape, const TValue *entries) {
  Table *table = luaH_new(L, 0, shape->len);
  for (int at = 0; at < shape->len; at++) {
    Node *node = gnode(table, shape->keys[at].node);
    setobj(L, key2tval(node), &entries[2 * at]);
    setobj(L, gval(node), &entries[2 * at + 1]);
    gnext(node) = shape->keys[at].link == NO_LINK ? NULL : gnode(table, shape->keys[at].link);
  }
  table->lastfree = gnode(table, shape->lastfree);
  table->flags = 0; /* a key may name a metamethod */
  return table;
}

/* Nothing collects while a table is made, so it needs no anchor and no write barrier until now. */
static void replace_with(lua_State *L, StkId first, Table *table) {
  L->top = first;
  sethvalue(L, L->top, table);
  api_incr_top(L);
}

/* Replaces so many keys, each followed by its value, with a table. Nil and NaN keys are left out. */
void skerry_gather_entries(lua_State *L, int len) {
  StkId entries = L->top - 2 * len;
  Shape *shape = shape_for(entries, len);
  Table *table;
  if (shape && has_shape(shape, entries, len)) {
    table = copy_shape(L, shape, entries);
  } else {
    table = luaH_new(L, 0, 0);
    for (StkId key = entries; key < L->top; key += 2) {
      if (ttisnil(key) || (ttisnumber(key) && luai_numisnan(nvalue(key)))) continue;
      setobj2t(L, luaH_set(L, table, key), key + 1);
    }
    if (shape) learn_shape(shape, table, entries, len);
  }
  replace_with(L, entries, table);
}

/* Replaces so many values with an array. One without holes would have doubled until it fitted. */
void skerry_gather_items(lua_State *L, int len) {
  StkId items = L->top - len;
  int capacity = len == 0 ? 0 : twoto(ceillog2(len));
  for (int at = 0; at < len; at++)
    if (ttisnil(&items[at])) capacity = 0;
  Table *table = luaH_new(L, capacity, 0);
  for (int at = 0; at < len; at++) setobj2t(L, luaH_setnum(L, table, at + 1), &items[at]);
  replace_with(L, items, table);
}
