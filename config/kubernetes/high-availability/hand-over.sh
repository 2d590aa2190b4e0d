# Runs before a server's pod stops. A primary has the Sentinels promote a replica that has all its
# writes, and follows that replica, so that it resumes without a full sync when it is back.
set -u
. /etc/skerry/ask-sentinels.sh

server() {
    cli "$POD_IP" 6379 "$@" | tr -d '\r'
}

is_every_replica_level() {
    server info replication | awk -F '[:,=]' '
        /^slave[0-9]+:.*state=online/ { for (i = 2; i < NF; i++) if ($i == "offset") offsets[$(i + 1)] }
        $1 == "master_repl_offset" { own = $2 }
        END { for (offset in offsets) if (offset != own) exit 1 }'
}

start_failover() {
    for sentinel in $SENTINELS; do
        cli "$sentinel" 26379 sentinel failover skerry | grep -Eq '^(OK|INPROG)' && return
    done
    return 1
}

has_successor() {
    successor=$(agreed_primary "$majority")
    [ -n "$successor" ] && [ "$successor" != "$OWN_ADDRESS" ]
}

# Tries a command for up to $1 seconds.
within() {
    deadline=$(($(date +%s) + $1))
    until "$2"; do
        [ "$(date +%s)" -lt "$deadline" ] || return 1
        sleep 0.1
    done
}

[ "$(server role | head -n 1)" = master ] || exit 0
server info replication | grep -q state=online || exit 0

# Sentinel does not stop the old primary's writes, and whatever it took from now on would be lost.
# If no successor appears, the pause lasts until SIGTERM for the same reason.
server client pause 90000 write
within 5 is_every_replica_level
if within 5 start_failover && within 20 has_successor; then
    server replicaof "$successor" 6379
    server client unpause
fi
