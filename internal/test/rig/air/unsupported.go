//go:build !linux

package air

import (
	"errors"
	"os"
	"os/exec"
)

var errNotLinux = errors.New("air: network namespaces need Linux")

func newNamespace() (*namespace, error)             { return nil, errNotLinux }
func (*namespace) do(func() error) error            { return errNotLinux }
func (*namespace) openTap(string) (*os.File, error) { return nil, errNotLinux }
func runProcessGroup(*exec.Cmd, func()) error       { return errNotLinux }
func terminateGroup(int) error                      { return errNotLinux }

type rangeSwitch struct{}

func (*namespace) openRangeSwitch() (*rangeSwitch, error) { return nil, errNotLinux }
func (*rangeSwitch) useChain(string) error                { return errNotLinux }
func (*rangeSwitch) close() error                         { return errNotLinux }
