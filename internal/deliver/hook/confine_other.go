//go:build !linux

package hook

import "os/exec"

func runConfined(cmd *exec.Cmd, _ string) error { return cmd.Run() }

func otherOwner(string) (uid, gid uint32, other bool) { return 0, 0, false }
