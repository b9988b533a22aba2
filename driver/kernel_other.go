//go:build !linux

package driver

import (
	"context"
	"errors"
)

func dial(string) (kernel, error) {
	return nil, fault(Unusable, "run the device there", "%w: setting up a WiFi card needs Linux", errors.ErrUnsupported)
}

// Watch reports changes to interfaces on Linux. On this system, its channel never receives
// a value.
func Watch(context.Context) <-chan struct{} { return nil }
