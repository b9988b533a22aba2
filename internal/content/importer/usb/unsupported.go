//go:build !linux

package usb

import (
	"errors"
	"os/exec"
)

// Mount needs Linux.
func Mount(_, _ string) (unmount func() error, _ error) { return nil, errors.ErrUnsupported }

// AsReader needs Linux.
func AsReader(*exec.Cmd, string) error { return errors.ErrUnsupported }
