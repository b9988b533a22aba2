package hwsim

import (
	"context"
	"errors"
	"os"
	"path/filepath"
)

// layout is part of a cache entry's name. Raise it when what fetch makes changes.
const layout = "1"

// cached returns a folder that holds the guest's vmlinuz and base.cpio.
func cached(ctx context.Context, arch Arch) (string, error) {
	home, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(home, "broadside", "hwsim", string(arch)+"-"+layout)
	return dir, once(dir, func(out, scratch string) error { return fetch(ctx, arch, out, scratch) })
}

// once calls fill to make dir, unless that exists. Other processes wait meanwhile. The
// folder appears whole or not at all, so a run that was killed is simply done again.
func once(dir string, fill func(out, scratch string) error) (err error) {
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return err
	}
	held, err := os.Create(dir + ".lock")
	if err != nil {
		return err
	}
	defer held.Close()
	if err := lock(held); err != nil {
		return err
	}
	if _, err := os.Stat(dir); !errors.Is(err, os.ErrNotExist) {
		return err
	}

	partial := dir + ".partial"
	out, scratch := filepath.Join(partial, "out"), filepath.Join(partial, "scratch")
	defer func() { err = errors.Join(err, os.RemoveAll(partial)) }()
	if err := errors.Join(os.RemoveAll(partial), os.MkdirAll(out, 0o755), os.MkdirAll(scratch, 0o755)); err != nil {
		return err
	}
	if err := fill(out, scratch); err != nil {
		return err
	}
	return os.Rename(out, dir)
}
