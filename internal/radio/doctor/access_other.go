//go:build !linux

package doctor

import "errors"

func writable(string) error { return errors.ErrUnsupported }
