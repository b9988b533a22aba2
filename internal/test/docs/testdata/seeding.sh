# Needs: nginx openssl curl
publisher
mkdir /srv/broadside /mnt/depot
ln -s "$PWD/repo" /srv/broadside/repo

device depot ''
web depot "$(quote 'location /repo/')"
on depot follow 'broadside import'
on depot holds maps

# Each of the two sources has something new.
mkdir fuel
echo 1.45 >fuel/prices
broadside ca issue --dir ca --out fuel.key fuel
broadside publish --key fuel.key --repo /mnt/depot/repo fuel
echo 1001 >>maps/fr/cameras.csv
broadside publish --key maps.key --repo repo maps
on depot configure "$(quote '/mnt/depot/repo')"
on depot broadside subscribe fuel
start depot
await on depot holds maps
await on depot holds fuel

# The same device as an infostation, and a car that has no network.
echo 1002 >>maps/fr/cameras.csv
broadside publish --key maps.key --repo repo maps
on depot configure "$(quote 'poll_interval')"
reload depot
device car ''
start car
await on car holds maps
await on depot prints 'http://example.org/repo current' broadside status
