//go:build !linux

package poll

import (
	"context"
	"errors"
)

func watchRoutes(context.Context, func()) error { return errors.ErrUnsupported }
