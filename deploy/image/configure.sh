# shellcheck shell=sh
# Runs inside the image's root, once the files of root/ are in place.

dpkg --install /tmp/broadside.deb >/dev/null
rm /tmp/broadside.deb
mkdir -p /boot/firmware /data /var/lib/broadside
rm -rf /root/.ssh /var/log/*
ln -s /run/broadside-ssh /root/.ssh

systemctl --quiet enable systemd-networkd.service broadside-ssh.service broadside-doctor.timer
systemctl --quiet disable wpa_supplicant.service e2scrub_all.timer e2scrub_reap.service dpkg-db-backup.timer
# Nobody has a password to log in with. A saved rfkill state or a wait for Ethernet
# could only keep the radio from starting.
systemctl --quiet mask getty.target serial-getty@.service autovt@.service systemd-logind.service \
	systemd-rfkill.socket systemd-rfkill.service systemd-networkd-wait-online.service
# These would only delay the first contact after the ignition.
systemctl --quiet mask dev-hugepages.mount sys-kernel-debug.mount sys-kernel-tracing.mount modprobe@.service \
	systemd-update-utmp.service systemd-update-utmp-runlevel.service systemd-random-seed.service systemd-binfmt.service
