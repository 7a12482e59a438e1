#!/bin/sh
# Runs in the emulated box, under its systemd. Each finding is one line on the console.
say() { echo "FOUND $*"; }
shown() { systemctl show wellgate --value --property "$1"; }
logged() { journalctl -u wellgate -o cat | grep -c "$1"; }
wait_for() { for _ in $(seq 300); do "$@" && return; sleep 1; done; }
has_logged() { [ "$(logged "$1")" -ge "$2" ]; }

sh /bundle/install.sh /site.toml
say "started $(systemctl is-active wellgate)"
wait_for has_logged "backfill done" 1
say "records $(runuser -u wellgate -- wellgate export /etc/wellgate/site.toml | grep -c ,true,)"

pid=$(shown MainPID)
say "user $(stat -c %U "/proc/$pid")"
say "seccomp $(grep ^Seccomp: "/proc/$pid/status" | cut -f 2)"
nsenter --target "$pid" --mount touch /etc/wellgate/site.toml 2>/dev/null && say "etc writable" || say "etc read-only"
runuser -u wellgate -g dialout -- sh -c ': </dev/ttyS1' 2>/dev/null && say "port shared" || say "port exclusive"
say "port-502 $(wellgate peek 127.0.0.1:502 static_pressure | grep -o 512.5)"

echo "poll = 4" >>/etc/wellgate/site.toml
systemctl reload wellgate
wait_for has_logged reloaded 1
say "reloaded $(logged reloaded)"
echo "pol = 4" >>/etc/wellgate/site.toml
systemctl reload wellgate 2>/dev/null && say "bad-reload taken" || say "bad-reload refused"
sh /bundle/install.sh >/dev/null 2>&1 && say "bad-upgrade taken" || say "bad-upgrade refused"
[ "$(shown MainPID)" = "$pid" ] && say "process same" || say "process other"
sed -i '$d' /etc/wellgate/site.toml

say "restarts-before-hang $(shown NRestarts)"
online=$(logged ": online")
kill -STOP "$pid"
wait_for has_logged ": online" $((online + 1))
say "watchdog $(logged 'Watchdog timeout')"
say "after-hang $(systemctl is-active wellgate)"
journalctl -u wellgate -o cat
say "end here"
