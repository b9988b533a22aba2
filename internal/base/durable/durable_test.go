package durable

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"broadside/internal/test/must"
)

func TestFailedReplaceLeavesTheOldContent(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "file")
	must.NoError(t, Replace(path, Public, Bytes([]byte("old"))))
	err := Replace(path, Public, func(w io.Writer) error { return errors.Join(Bytes([]byte("half"))(w), io.ErrShortWrite) })
	content, _ := os.ReadFile(path)
	entries, _ := os.ReadDir(dir)
	if !errors.Is(err, io.ErrShortWrite) || string(content) != "old" || len(entries) != 1 {
		t.Errorf("got %v, content %q, files %v", err, content, entries)
	}
}

func TestLockEndsWithItsProcess(t *testing.T) {
	const variable = "DURABLE_TEST_LOCK"
	if path := os.Getenv(variable); path != "" {
		lock, err := Lock(t.Context(), path, Public, nil)
		must.NoError(t, err)
		defer lock.Close()
		fmt.Println("locked")
		_, _ = io.ReadAll(os.Stdin) // This blocks until the parent kills the process.
		return
	}
	path := filepath.Join(t.TempDir(), "lock")
	holder := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	holder.Env = append(os.Environ(), variable+"="+path)
	_, inErr := holder.StdinPipe()
	out, outErr := holder.StdoutPipe()
	must.NoError(t, errors.Join(inErr, outErr, holder.Start()))
	defer func() { _ = holder.Wait() }()
	defer func() { _ = holder.Process.Kill() }()
	if line, err := bufio.NewReader(out).ReadString('\n'); line != "locked\n" {
		t.Fatalf("the holder said %q, %v", line, err)
	}

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := Lock(ctx, path, Public, cancel); !errors.Is(err, context.Canceled) {
		t.Fatalf("while another holds the lock: %v", err)
	}
	lock, err := Lock(t.Context(), path, Public, func() { _ = holder.Process.Kill() })
	must.NoError(t, err)
	_ = lock.Close()
}
