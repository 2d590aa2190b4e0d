# Shared by the other scripts. SENTINELS lists the Sentinels' addresses.

password=$(tr -d '\r\n' </run/secrets/skerry/password)
majority=$(($(echo "$SENTINELS" | wc -w) / 2 + 1))

# Sends the host $1, at port $2, a command.
cli() {
    host=$1 port=$2
    shift 2
    REDISCLI_AUTH=$password timeout 3 redis-cli -h "$host" -p "$port" --raw "$@" 2>/dev/null
}

# Prints one field of what each reachable Sentinel knows about the primary, a line for each.
ask_sentinels() {
    for sentinel in $SENTINELS; do
        cli "$sentinel" 26379 sentinel master skerry | sed -n "/^$1\$/{n;p;}"
    done
}

# Prints the address that at least $1 Sentinels give for the primary, if there is one.
agreed_primary() {
    ask_sentinels ip | sort | uniq -c | sort -rn | awk -v votes="$1" '$1 >= votes { print $2; exit }'
}
