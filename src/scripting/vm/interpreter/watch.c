/*
 * Sealed tables, which Lua code cannot change, and watched objects, whose changes are noted.
 *
 * Both have the watched bit, so a write to anything else costs the test of one bit.
 */

static void refuse_or_note(lua_State *L, Table *table) {
  if (table->sealed) luaG_runerror(L, "Attempt to modify a readonly table");
  G(L)->changed = 1;
}

void skerry_seal(lua_State *L, int index) {
  Table *table = hvalue(index2adr(L, index));
  table->sealed = 1;
  l_setbit(table->marked, WATCHEDBIT);
}

int skerry_take_change(lua_State *L) {
  int changed = G(L)->changed;
  G(L)->changed = 0;
  return changed;
}

/* Objects that have the bit, and whose contents have yet to get it. */
typedef struct Backlog {
  lua_State *L;
  GCObject **objects;
  int len;
  int capacity;
} Backlog;

static void watch_object(Backlog *backlog, GCObject *object) {
  if (object == NULL || is_watched(&object->gch)) return;
  l_setbit(object->gch.marked, WATCHEDBIT);
  luaM_growvector(backlog->L, backlog->objects, backlog->len, backlog->capacity, GCObject *,
                  MAX_INT, "too many objects");
  backlog->objects[backlog->len++] = object;
}

static void watch_value(Backlog *backlog, const TValue *value) {
  if (ttistable(value) || ttisfunction(value) || ttisthread(value))
    watch_object(backlog, gcvalue(value));
}

static void watch_table(Backlog *backlog, Table *table) {
  watch_object(backlog, obj2gco(table->metatable));
  for (int at = 0; at < table->sizearray; at++) watch_value(backlog, &table->array[at]);
  for (Node *node = table->node; node < table->node + sizenode(table); node++) {
    if (ttisnil(gval(node))) continue;
    watch_value(backlog, key2tval(node));
    watch_value(backlog, gval(node));
  }
}

/* A C function can have state too: the iterator of `gmatch` keeps its place in an upvalue. */
static void watch_closure(Backlog *backlog, Closure *closure) {
  for (int at = 0; at < closure->c.nupvalues; at++) {
    if (closure->c.isC) watch_value(backlog, &closure->c.upvalue[at]);
    else watch_object(backlog, obj2gco(closure->l.upvals[at]));
  }
}

/*
 * Watches all that can be reached from a value, but for sealed tables and functions' globals.
 * A coroutine's stack is left out, since resuming it already counts as a change.
 */
void skerry_watch(lua_State *L, int index) {
  Backlog backlog = {L, NULL, 0, 0};
  watch_value(&backlog, index2adr(L, index));
  while (backlog.len > 0) {
    GCObject *object = backlog.objects[--backlog.len];
    switch (object->gch.tt) {
      case LUA_TTABLE: watch_table(&backlog, gco2h(object)); break;
      case LUA_TFUNCTION: watch_closure(&backlog, gco2cl(object)); break;
      case LUA_TUPVAL: watch_value(&backlog, gco2uv(object)->v); break;
    }
  }
  luaM_freearray(L, backlog.objects, backlog.capacity, GCObject *);
}
