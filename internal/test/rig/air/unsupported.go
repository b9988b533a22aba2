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
func runTied(*exec.Cmd, func()) error               { return errNotLinux }
func terminateGroup(int) error                      { return errNotLinux }

type gate struct{}

func (*namespace) openGate() (*gate, error) { return nil, errNotLinux }
func (*gate) lead(string) error             { return errNotLinux }
func (*gate) close() error                  { return errNotLinux }
