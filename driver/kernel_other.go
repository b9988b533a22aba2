//go:build !linux

package driver

import (
	"errors"
	"fmt"
)

func dial(string) (kernel, error) {
	return nil, fmt.Errorf("%w: setting up a WiFi card needs Linux; run the device there", errors.ErrUnsupported)
}
