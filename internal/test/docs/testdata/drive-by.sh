broadside ca init --dir ca
device giver 'subscribe = []'
device taker 'subscribe = []'
ip link set dev taker nomaster
start giver taker

follow 'mkdir drive' 'seq 50' 'seq 2'
on giver follow 'import drive-repo'
on giver holds drive

on taker follow 'broadside subscribe drive'
ip link set dev taker master air
await on taker holds drive
ip link set dev taker nomaster
await on taker prints '"peers": 0' broadside status --json

on taker follow 'passes.json'
says '^PEER +SEEN +CONTACT +SIGNAL +FRAME +RECEIVED' ' ago .* MB ' '^2 files sound, 0 damaged'
grep -Eq '"bytes_received": [0-9]{6}' passes.json
grep -q '"radio"' status.json

for name in giver taker; do
	on $name follow 'unsubscribe'
	on $name test ! -e /var/lib/broadside/files/drive/1.bin
done
