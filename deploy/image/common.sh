# shellcheck shell=bash
# Functions that the scripts base and build both use. This file is sourced, not run.

export LC_ALL=C.UTF-8 PATH=$PATH:/usr/sbin:/sbin
umask 022

die() {
	printf 'image: %s\n' "$*" >&2
	exit 1
}

# need PROGRAM:PACKAGE...
need() {
	local pair missing=()
	for pair; do
		command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
	done
	[ ${#missing[@]} -eq 0 ] || die "programs are missing; run: sudo apt-get install ${missing[*]}"
}

# choose_arch ARCH sets the variables arch, kernel, cpu and efi.
# shellcheck disable=SC2034
choose_arch() {
	arch=$1
	case $arch in
	amd64) kernel=linux-image-amd64 cpu=x86_64 efi=x64 ;;
	arm64) kernel=linux-image-arm64 cpu=aarch64 efi=aa64 ;;
	armhf) kernel=linux-image-armmp cpu=arm efi=arm ;;
	*) die "there is no image for \"$arch\"; choose arm64, armhf or amd64" ;;
	esac
}

# isolate ARGUMENT... restarts the calling script as root in new namespaces, so that
# no mount, process or emulator outlives the script or affects the host.
isolate() {
	if [ "${BROADSIDE_ISOLATED:-}" ]; then
		emulate
		return
	fi
	export BROADSIDE_ISOLATED=1
	local rest=(--mount --pid --fork --kill-child --mount-proc "$0" "$@")
	unshare --map-root-user true || die "the build needs user namespaces, which this machine or container does not allow"
	if [ "$(id -u)" -ne 0 ]; then
		need newuidmap:uidmap
		exec unshare --map-auto --map-root-user "${rest[@]}"
	fi
	# Root has no range in /etc/subuid, but may write the maps from outside.
	(
		while [ "/proc/$$/ns/user" -ef /proc/self/ns/user ]; do sleep 0.05; done
		for map in uid_map gid_map; do echo '0 0 4294967295' >"/proc/$$/$map"; done
	) &
	exec unshare --user sh -c 'until grep -q . /proc/self/gid_map; do sleep 0.05; done; exec unshare "$@"' - "${rest[@]}"
}

# emulate makes programs for the image's architecture run on this machine. On a host
# with systemd, that is already set up. From Linux 6.7 on, a container can register
# its own emulator.
emulate() {
	local rules=/proc/sys/fs/binfmt_misc rule=/usr/lib/binfmt.d/qemu-$cpu.conf
	[ "$arch" != "$(dpkg --print-architecture)" ] || return 0
	need arch-test:arch-test "qemu-$cpu-static:qemu-user-static"
	! arch-test "$arch" >/dev/null || return 0
	{ mount -t binfmt_misc none $rules && cat "$rule" >$rules/register; } ||
		die "this machine cannot run $arch programs; run: sudo systemctl restart systemd-binfmt"
}
