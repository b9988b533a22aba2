#!/bin/sh
# Installs Broadside on a Pi, from systemd.run in cmdline.txt. That argument is
# removed last, so a power cut only means that this runs again.
set -u
export PATH=/usr/sbin:/usr/bin:/sbin:/bin DEBIAN_FRONTEND=noninteractive
# Do not start the service yet. It starts after the restart, when Raspberry Pi
# Imager's own script has run.
export SYSTEMD_OFFLINE=1
here=${0%/*}
boot=${here%/*}

install_package() {
	deb=$here/$(dpkg --print-architecture).deb
	if [ ! -f "$deb" ]; then
		echo "This system needs Broadside's package for $(dpkg --print-architecture), which was not added."
		return 1
	fi
	dpkg --force-confold --force-confmiss --install "$deb" && systemctl enable broadside.service
}

# FAT has no atomic rename, and a Pi without cmdline.txt does not start. So the
# file is overwritten where it lies, padded with spaces to the same length.
unhook() {
	file=$boot/cmdline.txt
	line=$(sed -f "$here/unhook.sed" "$file") || return
	printf "%-$(($(wc -c <"$file") - 1))s\n" "$line" | dd of="$file" bs=4096 iflag=fullblock conv=notrunc,fsync status=none
}

log=/run/broadside-install.log
if install_package; then
	echo 'Broadside is installed.'
else
	echo 'Broadside could NOT be installed. Put right what is said above, and add it again.'
fi 2>&1 | tee "$log"
sed 's/$/\r/' "$log" >"$boot/broadside-install.txt"
sync
unhook
