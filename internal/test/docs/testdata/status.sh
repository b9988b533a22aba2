# Needs: curl
publisher
device car ''
start car

on car follow '/v1/status'
says '"interface": ?"wlan0"' '"health": ?\[\]'

# The stream starts with what happens next, and nothing tells when curl is listening.
on car follow '/v1/events' &
hears_of_an_update() {
	echo more >>maps/fr/cameras.csv
	broadside publish --key maps.key --repo repo maps && on car broadside import repo && says '"type":"file_updated".*"fr/cameras.csv"'
}
await hears_of_an_update
