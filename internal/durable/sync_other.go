//go:build !linux && !darwin

package durable

import "os"

func syncMany(paths []string) error { return syncEach(paths, (*os.File).Sync) }
