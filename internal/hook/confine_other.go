//go:build !linux

package hook

import "os/exec"

func runConfined(cmd *exec.Cmd, _ string) error { return cmd.Run() }
