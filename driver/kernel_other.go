//go:build !linux

package driver

import (
	"context"
	"errors"
)

func dial(string) (kernel, error) {
	return nil, fault(Unusable, "run the device there", "%w: setting up a WiFi card needs Linux", errors.ErrUnsupported)
}

// Watch tells of changes to interfaces on Linux. Here its channel never gives a value.
func Watch(context.Context) <-chan struct{} { return nil }
