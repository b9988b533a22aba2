# Helpers for the scripts here. NAME.sh prepares what the page NAME.md needs, runs its blocks, and checks
# what they did. A block is named by a phrase in single quotes that only it contains.
set -eEuo pipefail
trap 'echo "failed at ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
said=/run/said

# quote PHRASE prints a block.
quote() {
	touch "$blocks/${1//\//_}.used"
	cat "$blocks/${1//\//_}"
}

# follow PHRASE [OLD NEW] runs a block, with NEW in place of OLD. If the block shows
# its output, the real one must be the same but for its figures.
follow() {
	local text
	text=$(quote "$1")
	if [ $# = 3 ]; then
		[[ $text = *"$2"* ]]
		text=${text//"$2"/"$3"}
	fi
	if [[ $text = '$ '* ]]; then
		eval "$(sed -n 's/^\$ //p' <<<"$text")" >"$said"
		diff <(grep -v '^\$ ' <<<"$text" | without_figures) <(without_figures <"$said")
	else
		eval "$text" >"$said"
	fi
}

without_figures() { sed -E 's/[0-9]+(\.[0-9]+)?( [kMG]?B)?/N/g'; }

# says PATTERN... requires each in the output of the last block.
says() {
	local pattern
	for pattern; do
		grep -Eq -- "$pattern" "$said" || { echo "the output lacks $pattern" >&2 && return 1; }
	done
}

# prints PATTERN COMMAND...
prints() { "${@:2}" >"$said" && says "$1"; }

# fails COMMAND... requires the exit status 1.
fails() {
	local status=0
	"$@" || status=$?
	[ $status = 1 ]
}

# await COMMAND... repeats it until it succeeds. The limit only turns a hang into a failure.
await() {
	local limit=$((SECONDS + 120))
	while [ $SECONDS -lt $limit ]; do
		if "$@" >/dev/null 2>&1; then return; fi
		sleep 0.1
	done
	"$@"
}

sudo() { env "$@"; }

# publisher makes a CA in ca, and publishes the folder maps in repo.
publisher() {
	mkdir -p maps/fr
	head -c 100000 /dev/urandom >maps/uk.pbf
	seq 1000 >maps/fr/cameras.csv
	broadside ca init --dir ca
	broadside ca issue --dir ca --out maps.key maps
	broadside publish --key maps.key --repo repo maps
}

# device NAME [TOML] makes a machine with the usual folders, whose wlan0 is in range of all others.
device() {
	unshare --net --mount sh -ec '
		for folder in /etc /run /var/lib; do mount -t tmpfs tmpfs $folder/broadside; done
		ip link set dev lo up; echo $$ >"$0"; exec sleep infinity' "/run/devices/$1" &
	await test -s "/run/devices/$1"
	ip link add name "$1" master air up type veth peer name wlan0 netns "$(<"/run/devices/$1")"
	on "$1" ip link set dev wlan0 up
	[ $# = 1 ] || on "$1" configure "$2"
}

# on DEVICE COMMAND... runs a program or one of these helpers on that device, in the same folder.
on() {
	nsenter --target "$(<"/run/devices/$1")" --net --mount bash -c 'source "$scripts/helpers.bash"; cd "$0"; "$@"' "$PWD" "${@:2}"
}

# configure TOML adds the keys that a device on a virtual cable needs, and saves the file.
configure() {
	{
		grep -q '^trust ' <<<"$1" || echo 'trust = ["<the line in ca.pub>"]'
		grep -q '^subscribe ' <<<"$1" || echo 'subscribe = ["maps"]'
		echo "$1"
		grep -q '^\[radio\]' <<<"$1" || echo '[radio]'
	} | sed -e "s|<the line in .*ca.pub>|$(<ca/ca.pub)|" -e '/^\[radio\]/a mode = "none"' >/etc/broadside/broadside.toml
}

# start DEVICE... returns once their daemons have the radio.
start() {
	local name
	for name; do on "$name" sh -c 'echo $$ >/run/broadside/pid; exec broadside run' 2>"/run/devices/$name.log" & done
	for name; do await on "$name" prints 'wlan0 is up' broadside status; done
}

# reload DEVICE
reload() { kill -HUP "$(on "$1" cat /run/broadside/pid)"; }

# holds PROVIDER [FOLDER] requires that the store has just the files that are in its folder.
holds() { diff -r "${2:-$1}" "/var/lib/broadside/files/$1"; }

# web DEVICE DIRECTIVES gives DEVICE a cable to example.org, which is nginx with those directives.
web() {
	ip link add name internet up type veth peer name eth0 netns "$(<"/run/devices/$1")"
	ip address add 198.51.100.1/24 dev internet
	on "$1" ip address add 198.51.100.2/24 dev eth0
	on "$1" ip link set dev eth0 up
	mkdir /run/nginx
	export SSL_CERT_FILE=/run/nginx/cert
	openssl req -x509 -newkey ed25519 -nodes -subj /CN=example.org -addext subjectAltName=DNS:example.org -keyout /run/nginx/key -out $SSL_CERT_FILE
	cat >/run/nginx/conf <<-END
		user root; daemon off; master_process off; pid pid; error_log stderr;
		events {}
		http {
			client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
			access_log log;
			server { listen 80; listen 443 ssl; ssl_certificate cert; ssl_certificate_key key; $2 }
		}
	END
	nginx -e stderr -p /run/nginx -c conf &
	await on "$1" curl https://example.org/
}
