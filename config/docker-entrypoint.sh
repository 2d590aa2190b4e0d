#!/bin/sh
# The image's entry point. A program's name, as in `redis-server --save 60 1` or `sh -c ...`, runs
# that program; anything else is Skerry's arguments. Either way it becomes process 1, so SIGTERM
# reaches the server and it saves.
set -eu

case ${1:-} in
"" | -* | *.conf | check) ;;
*)
    if program=$(command -v "$1") && [ -f "$program" ] && [ -x "$program" ]; then
        exec "$@"
    fi
    ;;
esac
exec skerry "$@"
