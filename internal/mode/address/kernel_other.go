//go:build !linux

package address

import (
	"errors"
	"io"
	"net"
	"net/netip"
)

type kernel struct{ io.Closer }

func openKernel(*net.Interface) (*kernel, error) { return nil, errors.ErrUnsupported }
func isLinkDown(error) bool                      { return false }
func (*kernel) external() netip.Prefix           { return netip.Prefix{} }
func (*kernel) set(netip.Prefix) error           { return errors.ErrUnsupported }
