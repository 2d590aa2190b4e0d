# Starts a node. Its identity, role and slots are in nodes.conf, on its volume.
set -eu
sh /etc/skerry/join-cluster.sh &

# A restarted replica holds its old data and the primary's at once, until its sync has loaded.
exec skerry /etc/skerry/skerry.conf \
    --cluster-enabled yes \
    --cluster-port 16379 \
    --cluster-node-timeout 5000 \
    --cluster-replica-validity-factor 0 \
    --cluster-announce-ip "$POD_IP" \
    --cluster-announce-hostname "$OWN_ADDRESS" \
    --maxmemory 40% \
    --masterauth-file /run/secrets/skerry/password \
    --repl-backlog-size 64mb \
    --replica-refuse-empty-sync yes
