broadside ca init --dir ca
device sender 'subscribe = []'
device receiver 'subscribe = []'
ip link set dev receiver nomaster
start sender receiver

follow 'mkdir drive' 'seq 50' 'seq 2'
on sender follow 'import drive-repo'
on sender holds drive

on receiver follow 'broadside subscribe drive'
ip link set dev receiver master air
await on receiver holds drive
ip link set dev receiver nomaster
await on receiver prints '"peers": 0' broadside status --json

on receiver follow 'passes.json'
says '^PEER +SEEN +CONTACT +SIGNAL +FRAME +RECEIVED' ' ago .* MB ' '^2 files sound, 0 damaged'
grep -Eq '"bytes_received": [0-9]{6}' passes.json
grep -q '"radio"' status.json

for name in sender receiver; do
	on $name follow 'unsubscribe'
	on $name test ! -e /var/lib/broadside/files/drive/1.bin
done
