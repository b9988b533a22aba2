// Package testbed drives the built broadside program as its users do: it makes a
// CA, publishes, and runs daemons on the devices of an emulated channel. It
// reaches the product only through the command line and the status socket. Only
// tests and other rigs may import it.
package testbed

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// A Program is the path of a broadside binary.
type Program string

// Build compiles the static program into dir. The working directory must be
// inside the module.
func Build(ctx context.Context, dir string) (Program, error) {
	path, err := filepath.Abs(filepath.Join(dir, "broadside"))
	if err != nil {
		return "", err
	}
	cmd := exec.CommandContext(ctx, "go", "build", "-o", path, "broadside/cmd/broadside")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if os.Getenv("BROADSIDE_RACE") == "1" { // a daemon that has had a data race then exits with 66
		cmd.Args, cmd.Env = slices.Insert(cmd.Args, 2, "-race"), append(cmd.Env, "CGO_ENABLED=1")
	}
	if _, err := output(cmd); err != nil {
		return "", err
	}
	return Program(path), nil
}

// Run runs one command to its end and returns its stdout. An error holds its
// stderr, and wraps the [exec.ExitError].
func (p Program) Run(ctx context.Context, args ...string) (string, error) {
	return output(exec.CommandContext(ctx, string(p), args...))
}

func output(cmd *exec.Cmd) (string, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("testbed: %s: %w\n%s", strings.Join(cmd.Args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return string(out), err
}
