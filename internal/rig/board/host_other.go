//go:build !linux

package board

import "os/exec"

func dieWithParent(*exec.Cmd) {}
