//go:build !linux

package child

import "os/exec"

// DieWithParent does nothing but on Linux.
func DieWithParent(*exec.Cmd) {}
