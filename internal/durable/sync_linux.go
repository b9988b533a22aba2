package durable

import (
	"os"

	"golang.org/x/sys/unix"
)

func syncMany(paths []string) error {
	return syncOne(paths[0], func(f *os.File) error {
		return os.NewSyscallError("syncfs", unix.Syncfs(int(f.Fd())))
	})
}
