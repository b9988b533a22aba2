// Package boot has only tests. They boot the appliance image, and a stand-in for Raspberry
// Pi OS, in QEMU under real systemd. They set both up as a technician does, by saving files
// on the boot partition.
//
// The flag -thorough adds the cases that are too slow for every run, and -arch chooses the image.
package boot
