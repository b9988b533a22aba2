# Runs in the guest, where /work has a repository and a configuration for each
# radio. Each "== name" starts a section of the output for the test to check.
set -eu
cd /work

card() {
	echo "== $1 $2"
	iw "$1" info | grep -E 'addr|type|ssid|channel'
	iw "$1" link
	iw "$1" get power_save
	echo "mtu $(cat "/sys/class/net/$1/mtu") flags $(cat "/sys/class/net/$1/flags")"
	echo "blocked $(cat "/sys/class/net/$1"/phy80211/rfkill*/soft) no-ipv6 $(cat "/proc/sys/net/ipv6/conf/$1/disable_ipv6")"
}

start() {
	broadside run --config "$1.toml" 2>>"$1.log" &
	echo $! >"$1.pid"
}

stop() {
	kill -TERM "$(cat "$1.pid")"
	wait "$(cat "$1.pid")"
}

# await waits until a daemon's status matches. The test's timeout bounds the wait;
# a daemon that dies ends it.
await() {
	until broadside status --json --config "$1.toml" 2>/dev/null | tr -d ' \n' | grep -E "$2" >status; do
		kill -0 "$(cat "$1.pid")"
		sleep 0.3
	done
}

# try notes a command's output and exit status.
try() {
	echo "== $1"
	shift
	"$@" 2>&1 && echo "exit 0" || echo "exit $?"
}

# carry has a new file cross from wlan0 to wlan1.
files=$(cat count)
carry() {
	echo "== import $1"
	broadside import --config wlan0.toml "$1.repo"
	files=$((files + 1))
	await wlan1 '"complete":'$files,
}

# hop sets the clock to 1970 and to 2036 by turns, until the file "settled" is there.
hop() {
	until [ -e settled ]; do
		for second in 100000 2100000000; do
			date -s @$second >/dev/null
			sleep 0.2
		done
	done
}

# tally notes what each card has sent to its peer, until the file "settled" is there.
# A guest that is starved of time sends so slowly that the daemon may reset its card
# afterwards, and that clears the counts.
tally() {
	last=no
	while [ $last = no ]; do
		sleep 2
		[ ! -e settled ] || last=yes
		for radio in wlan0 wlan1; do
			iw $radio station dump | awk '/tx bytes/ { bytes += $3 } /tx packets/ { frames += $3 } END { print bytes + 0, frames + 0 }' >>$radio.sent
		done
	done
}

block() { echo 1 >"$(echo "/sys/class/net/$1"/phy80211/rfkill*/soft)"; }

# The whole WiFi stack goes. The new cards bring rules of their own, which allow
# 5.9 GHz for as long as nobody has asked for a country.
replug() {
	rmmod mac80211_hwsim mac80211 cfg80211
	await wlan1 radio_missing
	insmod /modules/*cfg80211*
	insmod /modules/*mac80211.*
	insmod /modules/*mac80211_hwsim* radios=2 regtest=5
}

trap 'echo "== logs"; tail -n 50 *.log' EXIT
echo "== machine"
uname -m
echo "== import"
for radio in wlan0 wlan1; do
	broadside import --config $radio.toml $radio.repo
done

try "doctor on a bad channel" broadside doctor --config bad.toml
try "bad channel" broadside run --config bad.toml
try "country after a refusal" iw reg get

# One card is blocked, as on a new Raspberry Pi OS, and the other is not there yet.
block wlan0
card wlan0 before
card wlan1 before
try "doctor before" broadside doctor --config wlan0.toml
iw wlan1 del
date -s @100000 >/dev/null
try "clock before" date -u +%Y
start wlan0
start wlan1
await wlan1 radio_missing
hop &
hopping=$!
iw phy1 interface add wlan1 type managed
tally &
tallying=$!

for radio in wlan0 wlan1; do
	await $radio '"complete":'$files,
done
touch settled
wait $hopping $tallying
try "clock after" date -u +%Y
try "status after the jumps" broadside status --json --config wlan0.toml
for radio in wlan0 wlan1; do
	card $radio during
	echo "== $radio peers"
	broadside peers --json --config $radio.toml
	echo "== $radio sent"
	sort -n $radio.sent | tail -n 1
done

try "doctor during" broadside doctor --config wlan0.toml

# Each time it must be back in the cell and hear the other.
recoveries=1
for mishap in "ip link set wlan1 down" "iw wlan1 ibss leave" "block wlan1" "iw wlan1 set type managed"; do
	echo "== $mishap"
	$mishap
	recoveries=$((recoveries + 1))
	await wlan1 '"state":"up".*"recoveries":'$recoveries'[,}].*"peers":1,.*"health":\[\]'
done
carry recovered

stop wlan0
card wlan0 after
await wlan1 '"stations_deleted":1'
try stations iw wlan1 station dump

replug
await wlan1 '"state":"up"'
stop wlan1
card wlan1 after

for radio in wlan0 wlan1; do
	sed -i "/^interface/a mode = 'ocb'\nchannel = 180" $radio.toml
	start $radio
done
await wlan0 '"state":"up"'
carry ocb
try ocb iw wlan1 info

for radio in wlan0 wlan1; do
	stop $radio
	echo "== $radio files"
	(cd $radio/files && find . -type f -exec sha256sum {} +)
done
