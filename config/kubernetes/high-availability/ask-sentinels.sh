# Shared by both start scripts. SENTINELS lists the Sentinels' addresses.

password=$(tr -d '\r\n' </run/secrets/skerry/password)

# Prints one field of what each reachable Sentinel knows about the primary, a line for each.
ask_sentinels() {
    for sentinel in $SENTINELS; do
        REDISCLI_AUTH=$password timeout 3 \
            redis-cli -h "$sentinel" -p 26379 --raw sentinel master skerry 2>/dev/null |
            sed -n "/^$1\$/{n;p;}"
    done
}

# Prints the address that at least $1 Sentinels give for the primary, if there is one.
agreed_primary() {
    ask_sentinels ip | sort | uniq -c | sort -rn | awk -v votes="$1" '$1 >= votes { print $2; exit }'
}
