# Needs: nginx openssl curl
broadside ca init --dir ca
mkdir site
echo 'The home page' >site/index.html
echo '{"jams": 3}' >site/traffic.json
device online "$(quote '[webshare]')"
device offline "$(quote '[webshare]')"
web online "root $PWD/site;"
start online offline

# The proxy waits for nobody, so on a busy machine a page may take a second try.
browses() {
	rm -f traffic.json
	on "$1" follow 'webshare get' && says '^The home page$' "^https://example.org/traffic.json .* $2" && cmp site/traffic.json traffic.json
}
await browses online cache
await browses offline neighbour
