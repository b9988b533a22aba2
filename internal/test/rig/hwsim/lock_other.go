//go:build !linux

package hwsim

import (
	"errors"
	"os"
)

func lock(*os.File) error { return errors.New("virtual radios need a Linux host") }
