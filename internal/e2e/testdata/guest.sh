# Runs in the guest, where /work has a repository and a configuration for each
# radio. Each "== name" starts a section of the output for the test to judge.
set -eu
cd /work

card() {
	echo "== $1 $2"
	iw "$1" info | grep -E 'type|ssid|channel'
	iw "$1" link
	iw "$1" get power_save
	echo "mtu $(cat "/sys/class/net/$1/mtu") flags $(cat "/sys/class/net/$1/flags")"
}

echo "== machine"
uname -m
for radio in wlan0 wlan1; do
	card $radio before
	echo "== $radio import"
	broadside import --config $radio.toml $radio.repo
	broadside run --config $radio.toml 2>$radio.log &
	echo $! >$radio.pid
done
trap 'echo "== logs"; cat wlan0.log wlan1.log' EXIT

# The test's timeout bounds the wait; a daemon that dies ends it.
for radio in wlan0 wlan1; do
	until [ "$(find $radio/files -type f | wc -l)" -ge "$(cat count)" ]; do
		kill -0 "$(cat wlan0.pid)"
		kill -0 "$(cat wlan1.pid)"
		sleep 1
	done
done

for radio in wlan0 wlan1; do
	card $radio during
	echo "== $radio peers"
	broadside peers --json --config $radio.toml
	echo "== $radio sent"
	cat /sys/class/net/$radio/statistics/tx_bytes /sys/class/net/$radio/statistics/tx_packets
done

for radio in wlan0 wlan1; do
	kill -TERM "$(cat $radio.pid)"
	wait "$(cat $radio.pid)"
	card $radio after
	echo "== $radio files"
	(cd $radio/files && find . -type f -exec sha256sum {} +)
done
