/*
 * When the collector runs.
 *
 * Lua's own functions for making a string or a table may run it. Ours do not, so that Rust code
 * sees no weak table change and no stack move. It catches up when that code has returned.
 */

void skerry_push_string(lua_State *L, const char *bytes, size_t len) {
  setsvalue2s(L, L->top, luaS_newlstr(L, bytes, len));
  api_incr_top(L);
}

void skerry_push_table(lua_State *L, int numbered, int named) {
  sethvalue(L, L->top, luaH_new(L, numbered, named));
  api_incr_top(L);
}

/* Does the work that is owed for what has been allocated, up to the end of a cycle. */
void skerry_collect_due(lua_State *L) {
  global_State *g = G(L);
  stress_collector(L);
  while (g->totalbytes >= g->GCthreshold) {
    luaC_step(L);
    if (g->gcstate == GCSpause) break;
  }
}

/*
 * Called between runs. A cycle starts when the heap has doubled, but the sandbox alone is so small
 * that a script that decodes a document would have it marked again after every few runs.
 */
#define RUNS_PER_CYCLE 64
#define MAX_POSTPONED_BYTES (192 << 10)

void skerry_rest(lua_State *L) {
  global_State *g = G(L);
  skerry_collect_due(L);
  if (g->gcstate == GCSpause && g->totalbytes > g->restbytes) {
    lu_mem garbage = (g->totalbytes - g->restbytes) * RUNS_PER_CYCLE;
    lu_mem later = g->estimate + (garbage < MAX_POSTPONED_BYTES ? garbage : MAX_POSTPONED_BYTES);
    if (g->GCthreshold < later) g->GCthreshold = later;
  }
  g->restbytes = g->totalbytes;
}

#ifdef SKERRY_STRESS

/*
 * The stress mode: wherever Lua might collect or move a stack, and before each instruction, it does.
 *
 * So that long loops end, each collection is paid for with the size of the heap. A run starts
 * with enough for a few hundred, and earns a little at every chance after that. So that tests of
 * thousands of runs end too, a thread's later runs start with less and less.
 */
#define FIRST_CREDIT_BYTES (16 << 20)
#define CREDIT_BYTES_PER_CHANCE 16
#define RUNS_PER_STEP 16

void skerry_renew_stress(lua_State *L) {
  static _Thread_local lu_mem runs;
  G(L)->stresscredit = FIRST_CREDIT_BYTES / (1 + runs++ / RUNS_PER_STEP);
}

static int is_stress_due(lua_State *L) {
  global_State *g = G(L);
  int is_stopped = g->GCthreshold == MAX_LUMEM;
  g->stresscredit += CREDIT_BYTES_PER_CHANCE;
  return !is_stopped && g->stresscredit >= g->totalbytes;
}

/* It leaves a cycle with everything marked, so a missing write barrier shows at the next chance. */
static void stress_collector(lua_State *L) {
  global_State *g = G(L);
  lu_mem price = g->totalbytes;
  if (!is_stress_due(L)) return;
  while (g->gcstate != GCSpause) singlestep(L);
  luaC_fullgc(L);
  markroot(L);
  propagateall(g);
  g->stresscredit -= price;
}

/* A server that is killed frees nothing, and the sanitizer need not be the first library. */
__attribute__((visibility("default"))) const char *__asan_default_options(void) {
  return "detect_leaks=0:verify_asan_link_order=0";
}

#endif
