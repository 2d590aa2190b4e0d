/*
 * The interpreter and our additions, as one unit, so that the compiler can inline across files.
 * The libraries that reach files, modules and the debugger are not compiled at all.
 */

/* First, because ldebug.h has a macro called `getline`. */
#include <stdio.h>

#include "prelude.h"

/* Makes Lua's internal functions static. */
#define luaall_c

#include "lapi.c"
#include "lcode.c"
#include "ldebug.c"
#include "ldo.c"
#include "ldump.c"
#include "lfunc.c"
#include "lgc.c"
#include "llex.c"
#include "lmem.c"
#include "lobject.c"
#include "lopcodes.c"
#include "lparser.c"
#include "lstate.c"
#include "lstring.c"
#include "ltable.c"
#include "ltm.c"
#include "lundump.c"
#include "lvm.c"
#include "lzio.c"

#include "lauxlib.c"
#include "lbaselib.c"
#include "lmathlib.c"
#include "loslib.c"
#include "lstrlib.c"
#include "ltablib.c"

#include "collector.c"
#include "gather.c"
#include "tables.c"
#include "view.c"
#include "watch.c"
