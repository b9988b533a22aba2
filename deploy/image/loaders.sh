# shellcheck shell=bash disable=SC2154
# Functions that install the boot loaders, which find the kernel on the boot
# partition. The script build sources this file, and sets the variables that it reads.

# add_loaders KERNEL-ARGUMENTS
add_loaders() {
	if [ "$arch" = amd64 ]; then
		# The kernel's test of its timer fails, with a panic, in a virtual machine on a busy host.
		set -- "$1 no_timer_check console=ttyS0,115200 console=tty0"
		menu "$1" >"$boot/syslinux.cfg"
	else
		add_u_boot_menu "$1"
		add_pi_firmware "$1"
	fi
	add_uefi_loader "$1"
}

# menu prints a boot menu in the format that both SYSLINUX and U-Boot read.
menu() {
	printf 'default broadside\nlabel broadside\n  linux /vmlinuz\n  initrd /initrd.img\n  append %s\n' "$1"
}

# add_bios_loader FAT DISK
add_bios_loader() {
	syslinux --install "$1"
	# FAT32 keeps a copy of the boot sector, and fsck expects the two to agree.
	dd if="$1" of="$1" bs=512 count=1 seek=6 conv=notrunc status=none
	dd if=/usr/lib/SYSLINUX/mbr.bin of="$2" bs=440 count=1 conv=notrunc status=none
}

add_uefi_loader() {
	mkdir -p "$boot/EFI/BOOT" "$boot/loader/entries"
	cp "$root/usr/lib/systemd/boot/efi/systemd-boot$efi.efi" "$boot/EFI/BOOT/BOOT${efi^^}.EFI"
	printf 'title Broadside\nlinux /vmlinuz\ninitrd /initrd.img\noptions %s\n' "$1" >"$boot/loader/entries/broadside.conf"
}

# U-Boot passes on its own device tree.
add_u_boot_menu() {
	mkdir "$boot/extlinux"
	menu "$1" >"$boot/extlinux/extlinux.conf"
}

add_pi_firmware() {
	[ -d "$root/usr/lib/raspi-firmware" ] || return 0
	cp -r "$root"/usr/lib/raspi-firmware/* "$boot"
	find "$root/usr/lib" -name 'bcm2*-rpi-*.dtb' -exec cp -t "$boot" {} +
	echo "$1 console=ttyS1,115200 console=tty0" >"$boot/cmdline.txt"
	cat >"$boot/config.txt" <<-END
		arm_64bit=$([ "$arch" = arm64 ] && echo 1 || echo 0)
		enable_uart=1
		upstream_kernel=1
		kernel=vmlinuz
		initramfs initrd.img
	END
}
