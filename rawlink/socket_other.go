//go:build !linux

package rawlink

import (
	"errors"
	"fmt"
)

var errPlatform = fmt.Errorf("%w: raw frames need Linux; run the device there", errors.ErrUnsupported)

type socket struct{}

func (*Link) open(uint16) error { return errPlatform }

func (*socket) read() ([]Frame, error) { return nil, errPlatform }
func (*socket) write([]Frame) error    { return errPlatform }
func (*socket) overflows() uint64      { return 0 }
func (*socket) close() error           { return errPlatform }
