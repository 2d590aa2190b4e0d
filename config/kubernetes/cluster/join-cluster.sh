# Runs beside a starting node until the cluster is up and the node has its place in it.
#
# Pods 0 to 2 found the cluster, and pods 3 to 5 follow them. A later pod joins as an empty primary.
# Each step can be repeated, so any pod may restart at any point.
set -u
REDISCLI_AUTH=$(cat /run/secrets/skerry/password)
export REDISCLI_AUTH
ordinal=${POD_NAME##*-}

cluster() {
    host=$1
    shift
    timeout 3 redis-cli -h "$host" -p 6379 cluster "$@" 2>/dev/null | tr -d '\r'
}

# Prints a node's line about itself.
own_line() {
    cluster "$1" nodes | grep myself
}

# After all pods have restarted at once, every address in nodes.conf is wrong.
meet_founders() {
    known=$(cluster "$POD_IP" nodes | grep ' connected')
    for name in $FOUNDERS; do
        ip=$(getent ahosts "$name" | awk '{ print $1; exit }')
        if [ -n "$ip" ] && ! echo "$known" | grep -qF " $ip:"; then
            cluster "$POD_IP" meet "$ip" 6379 16379 >/dev/null
        fi
    done
}

# Only if every founder says so. A pod that has lost its volume must not take its old slots back
# empty, when its replica has their keys.
is_founding() {
    for name in $FOUNDERS; do
        cluster "$name" info | awk -F: '
            $1 == "cluster_slots_assigned" && $2 < 16384 { count++ }
            $1 == "cluster_known_nodes" && $2 >= 6 { count++ }
            END { exit count != 2 }' || return 1
    done
}

# Follows the shard of the pod three places on, and has it forget who this pod was before.
follow_partner() {
    partner=$(echo "$FOUNDERS" | awk -v at=$(((ordinal + 3) % 6 + 1)) '{ print $at }')
    primary=$(own_line "$partner" | awk '$4 != "-" { print $4 } NF > 8 { print $1 }')
    [ -n "$primary" ] || return
    cluster "$partner" nodes |
        awk -v name="$OWN_ADDRESS" -v id="$(cluster "$POD_IP" myid)" '
            split($2, address, ",") > 1 && address[2] == name && $1 != id && NF == 8 { print $1 }' |
        while read -r former; do cluster "$partner" forget "$former" >/dev/null; done
    cluster "$POD_IP" replicate "$primary" >/dev/null
}

while sleep 1 && kill -0 "$PPID" 2>/dev/null; do
    meet_founders
    has_no_place=$(own_line "$POD_IP" | awk '$4 == "-" && NF == 8')
    if cluster "$POD_IP" info | grep -qx cluster_state:ok; then
        [ -n "$has_no_place" ] && [ "$ordinal" -lt 6 ] || exit 0
        follow_partner
    elif [ -n "$has_no_place" ] && [ "$ordinal" -lt 3 ] && is_founding; then
        first=$((ordinal * 16384 / 3)) next=$(((ordinal + 1) * 16384 / 3))
        cluster "$POD_IP" addslotsrange "$first" $((next - 1)) >/dev/null
    fi
done
