package osfile

import "golang.org/x/sys/unix"

const largeFile = unix.O_LARGEFILE
