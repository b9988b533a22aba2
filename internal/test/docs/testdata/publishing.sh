device car
mkdir -p maps/uk maps/tiles
head -c 100000 /dev/urandom >maps/uk/roads.pbf
echo coast >maps/tiles/coast

# The device can be told whom to trust only once there is a CA.
on car follow 'ca init' 'broadside import' 'configure ""; broadside import'
on car holds maps

cp maps.key stolen.key
follow 'ca revoke'
fails broadside publish --key stolen.key --repo repo maps
on car broadside import repo
start car
on car prints '"key_serial": 2' broadside status --json
on car holds maps

follow '--priority 200'
on car broadside import repo
on car broadside files --json | tr -d ' \n' >"$said"
says '"uk/roads.pbf"[^}]*"priority":200' '"tiles/coast"[^}]*"priority":0'

head -c 100000 /dev/urandom >maps/uk/roads.pbf
broadside publish --key maps.key --repo repo maps
follow 'broadside trim'
says 'would drop 0 .* 1 within the grace period' 'dropped 0 .* 1 kept by --keep'
