package hook

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"broadside/internal/base/text"
)

const (
	// timeout is how long one run may take.
	timeout = time.Minute
	// maxOutput is the bytes of a failed run's output that are kept.
	maxOutput = 400
	// outputGrace is for a command that leaves a child holding its output.
	outputGrace = 200 * time.Millisecond
)

// run reports whether the command has had its chance. It has not if it could not start,
// or if a signal ended it before its time, as when the service stops.
func run(ctx context.Context, store string, command []string, c Change) (told bool, _ error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	// The path is absolute, so it cannot pass for a flag.
	cmd := exec.CommandContext(ctx, command[0], slices.Concat(command[1:], []string{c.Path})...)
	var output head
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &output, &output, outputGrace
	cmd.Env = append(slices.DeleteFunc(os.Environ(), isForDaemon),
		"BROADSIDE_EVENT="+c.Type(), "BROADSIDE_PATH="+c.Path, "BROADSIDE_PROVIDER="+c.Provider,
		"BROADSIDE_NAME="+c.Name, "BROADSIDE_VERSION="+strconv.FormatUint(uint64(c.Version), 10))
	err := runConfined(cmd, store)
	if err == nil || errors.Is(err, exec.ErrWaitDelay) {
		return true, nil
	}
	told = cmd.ProcessState != nil && cmd.ProcessState.Exited()
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		told, err = true, fmt.Errorf("killed after %.0f s", timeout.Seconds())
	}
	if said := strings.TrimSpace(string(output)); said != "" {
		err = fmt.Errorf("%w: %s", err, text.Safe(said))
	}
	return told, fmt.Errorf("%s, for %s: %w", command[0], c.file(), err)
}

// isForDaemon picks the variables with which a child could speak for the daemon.
func isForDaemon(variable string) bool {
	return strings.HasPrefix(variable, "NOTIFY_SOCKET=") || strings.HasPrefix(variable, "WATCHDOG_")
}

// A head keeps the start of what is written to it.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), maxOutput-len(*h))]...)
	return len(p), nil
}
