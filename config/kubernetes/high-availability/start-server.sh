# Starts Skerry in the role that most Sentinels give it. It never guesses: two primaries lose writes.
set -eu
trap 'exit 0' TERM
. /etc/skerry/ask-sentinels.sh

# A primary that has restarted may have less than its replicas. By staying down for a while it
# lets the Sentinels promote one of them.
patience=30
while :; do
    primary=$(agreed_primary "$majority")
    if [ -z "$primary" ]; then
        echo "Waiting for $majority Sentinels to agree on the primary"
    elif [ "$primary" != "$OWN_ADDRESS" ]; then
        role="$primary 6379"
        break
    elif [ "$patience" -gt 0 ] && ask_sentinels num-slaves | grep -qvx 0; then
        echo "Waiting for the Sentinels to promote a replica"
        patience=$((patience - 1))
    else
        role="no one"
        break
    fi
    sleep 1
done

# The backlog must hold the writes of the time that a pod takes to restart.
exec skerry /etc/skerry/skerry.conf \
    --replicaof "$role" \
    --replica-announce-ip "$OWN_ADDRESS" \
    --masterauth-file /run/secrets/skerry/password \
    --repl-backlog-size 64mb \
    --close-clients-on-demotion yes \
    --replica-refuse-empty-sync yes
