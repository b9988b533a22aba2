# Runs in the guest. Each radio gets a network namespace, or IP between them would
# never leave the kernel.
set -eu
cd /work
trap 'echo "== logs"; tail -n 30 *.log' EXIT

# await waits until a daemon's status matches. The test's timeout bounds the wait.
await() {
	until broadside status --json --config "$1.toml" 2>/dev/null | tr -d ' \n' | grep -E "$2" >"$1.status"; do
		kill -0 "$(cat "$1.pid")"
		sleep 1
	done
}

for n in 0 1 2; do
	unshare -n -m sh -c "mount -t sysfs sys /sys; ip link set lo up; : >ready$n
		until [ -e /sys/class/net/wlan$n ]; do sleep 0.2; done
		exec broadside run --config wlan$n.toml" 2>wlan$n.log &
	echo $! >wlan$n.pid
	until [ -e ready$n ]; do sleep 0.1; done
	iw phy$n set netns $!
done
# The third also has the interface of a WiFi Direct client, and so its owner is given.
iw wlan3 set type __p2pcl
iw phy3 set netns "$(cat wlan2.pid)"
nsenter -t "$(cat wlan2.pid)" -n sh -c "ip address add 10.9.0.7/24 dev wlan3; ip link set wlan3 up"
await wlan2 '"wlan3":\{"role":"member","owner":"10.9.0.1"'
for n in 0 1 2; do
	await wlan$n '"erra":\{"state":"running"'
done
await wlan1 '"erra":.*3nodes'

broadside import --config wlan0.toml maps.repo >import.log 2>&1 &
importing=$!
broadside cal put --config wlan1.toml --wait 5m clip >cal.log 2>&1 &
putting=$!
broadside erra send --config wlan1.toml letter 192.168.49.3 >erra.log 2>&1
wait $putting
wait $importing

for n in 1 2; do
	await wlan$n '"complete":1,'
	echo "== wlan$n status"
	cat wlan$n.status
	echo "== wlan$n files"
	(cd wlan$n/files && find . -type f -exec sha256sum {} +)
done
echo "== delivered"
sha256sum wlan0/cal/received/van/clip wlan2/erra/192.* | cut -c1-64
for n in 0 1 2; do
	kill -TERM "$(cat wlan$n.pid)"
	wait "$(cat wlan$n.pid)"
done
