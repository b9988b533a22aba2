//go:build !linux

package child

import "os/exec"

// DieWithParent does nothing on systems other than Linux.
func DieWithParent(*exec.Cmd) {}
