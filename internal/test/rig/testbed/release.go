package testbed

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
)

// Format1 is the commit that was released as format 1.
const Format1 = "e33f75b808949d85bec69c2dbe8d4beaf795c308"

// ErrNoHistory means that git cannot find a commit, as in a shallow clone or an unpacked archive.
var ErrNoHistory = errors.New("the checkout's git history does not have the released commit")

// BuildCommit compiles the program as it was at a commit, into dir. root is the top of the checkout.
func BuildCommit(ctx context.Context, root, commit, dir string) (Program, error) {
	if err := exec.CommandContext(ctx, "git", "-C", root, "cat-file", "-e", commit+"^{commit}").Run(); err != nil {
		return "", errors.Join(ErrNoHistory, err)
	}
	source, path := filepath.Join(dir, "source"), filepath.Join(dir, "broadside")
	if err := os.Mkdir(source, 0o755); err != nil {
		return "", err
	}
	archive := filepath.Join(dir, "source.tar")
	build := exec.CommandContext(ctx, "go", "build", "-C", source, "-buildvcs=false", "-o", path, "./cmd/broadside")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	for _, cmd := range []*exec.Cmd{
		exec.CommandContext(ctx, "git", "-C", root, "archive", "--output", archive, commit),
		exec.CommandContext(ctx, "tar", "-x", "-f", archive, "-C", source),
		build,
	} {
		if _, err := output(cmd); err != nil {
			return "", err
		}
	}
	return Program(path), nil
}

// SetProgram has the device run another build from now on, with the same store and configuration.
func (d *Device) SetProgram(p Program) { d.program = p }
