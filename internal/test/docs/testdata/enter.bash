# Runs the script $1 on a machine whose system folders and network are its own.
# The test has made the namespaces, and set $checkout and $blocks.
export scripts=$PWD/testdata
source "$scripts/helpers.bash"

# An empty /run keeps the real machine's services out of reach.
mount -t tmpfs tmpfs /run
mkdir /run/{host,work,tmp,devices,broadside}
mount --rbind / /run/host
[ ! -d /boot/firmware ] || mount -t tmpfs tmpfs /boot

# shadow FOLDER NAME... makes FOLDER writable in memory. It keeps all but the NAMEs, as links.
shadow() {
	mount -t tmpfs tmpfs "$1"
	find "/run/host$1/" -mindepth 1 -maxdepth 1 -exec ln -s -t "$1" {} +
	(cd "$1" && rm -f "${@:2}")
}
shadow /etc broadside group hosts nsswitch.conf resolv.conf
shadow /var/lib broadside
shadow /srv broadside
shadow /mnt depot
shadow /usr/local/bin nav-reload
mkdir /etc/broadside /var/lib/broadside
printf '%s\n' root:x:0: broadside:x:0: >/etc/group # a user namespace has only one
printf '%s\n' '127.0.0.1 localhost' '198.51.100.1 example.org' >/etc/hosts
echo 'hosts: files' >/etc/nsswitch.conf

ip link set dev lo up
ip link add name air up type bridge mcast_snooping 0
export TMPDIR=/run/tmp
cd /run/work
trap '[ $? = 0 ] || tail -v -n 20 "$said" /run/devices/*.log' EXIT
source "$scripts/$1"
