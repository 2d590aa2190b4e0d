# Starts Sentinel with what it remembers. A new one asks the others who the primary is.
set -eu
trap 'exit 0' TERM
. /etc/skerry/ask-sentinels.sh

config=/data/sentinel.conf
umask 077

if [ -s $config ]; then
    # The address and the password may have changed since Sentinel wrote this.
    state=$(grep -Ev '^(bind|requirepass|user|sentinel auth-pass) ' $config)
else
    primary=$(agreed_primary 1)
    primary=${primary:-$FIRST_PRIMARY}
    # Sentinel will not start on a name that does not resolve yet.
    until getent ahosts "$primary" >/dev/null; do sleep 1; done
    state="port 26379
sentinel resolve-hostnames yes
sentinel announce-hostnames yes
sentinel announce-ip $OWN_ADDRESS
sentinel monitor skerry $primary 6379 2
sentinel down-after-milliseconds skerry 6000
sentinel failover-timeout skerry 10000"
fi

# As hexadecimal escapes, no character of the password can be taken for syntax.
escaped=$(printf %s "$password" | od -An -v -tx1 | tr -d '\n' | sed 's/ /\\x/g')
printf '%s\nbind %s\nrequirepass "%s"\nsentinel auth-pass skerry "%s"\n' \
    "$state" "$POD_IP" "$escaped" "$escaped" >$config.new
mv $config.new $config

exec redis-server $config --sentinel
