package node

import (
	"fmt"
	"io/fs"
	"log/slog"
	"syscall"
	"testing"

	"broadside/internal/status"
)

func TestDiskErrorOnBeginningAFileRaisesAWarning(t *testing.T) {
	n := &Node{cfg: Config{Log: slog.New(slog.DiscardHandler)}, health: map[concern]status.Warning{}}
	n.counters.Dropped = map[string]uint64{}
	(&peer{node: n}).refuse(0, fmt.Errorf("making room: %w", &fs.PathError{Op: "remove", Path: "map", Err: syscall.EIO}))
	if _, warned := n.health[concern{code: warnStore}]; !warned || len(n.counters.Dropped) > 0 {
		t.Errorf("the warnings are %v, and it counted %v", n.health, n.counters.Dropped)
	}
}
