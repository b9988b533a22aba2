//go:build !linux

package hwsim

import (
	"errors"
	"os"
	"os/exec"
)

func lock(*os.File) error { return errors.New("virtual radios need a Linux host") }

func dieWithParent(*exec.Cmd) {}
