# Needs: go make tar
tar -C "$checkout" --exclude=./.git --exclude=./bin --exclude=./dist -c . | tar -x --no-same-owner

follow 'broadside demo' 'make check' ':' # which is what runs this
says 'byte for byte the same'

follow 'make build'
[ "$(command -v broadside)" = "$PWD/bin/broadside" ]

mkdir -p my-files/uk
head -c 300000 /dev/urandom >my-files/uk/roads.pbf
follow 'ca init'
says '^added +uk/roads.pbf'

follow 'type veth'
cmp my-files/uk/roads.pbf car-b/files/maps/uk/roads.pbf
says '^maps/uk/roads.pbf '
fails ip link show dev car-b

device car "$(quote 'ca/ca.pub>')"
start car
on car broadside import repo
on car holds maps my-files
