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
	// maxOutput is the number of bytes of a failed run's output that are kept.
	maxOutput = 400
	// outputGrace is how long to wait for the output to be closed after the command has
	// exited. A child that the command leaves running can keep it open.
	outputGrace = 200 * time.Millisecond
)

// run runs the command for one change. reported is true if the run counts as made, even if the
// command failed or timed out. It is false if the command could not start, or if a signal
// ended it early, as happens when the service stops.
func run(ctx context.Context, store string, command []string, c Change) (reported bool, _ error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	// The path is absolute, so the command cannot mistake it for a flag.
	cmd := exec.CommandContext(ctx, command[0], slices.Concat(command[1:], []string{c.Path})...)
	var output limitedBuffer
	cmd.Stdout, cmd.Stderr = &output, &output
	cmd.WaitDelay = outputGrace
	cmd.Env = append(slices.DeleteFunc(os.Environ(), isSystemdVariable),
		"BROADSIDE_EVENT="+c.Type(), "BROADSIDE_PATH="+c.Path, "BROADSIDE_PROVIDER="+c.Provider,
		"BROADSIDE_NAME="+c.Name, "BROADSIDE_VERSION="+strconv.FormatUint(uint64(c.Version), 10))
	err := runConfined(cmd, store)
	if err == nil || errors.Is(err, exec.ErrWaitDelay) {
		return true, nil
	}
	reported = cmd.ProcessState != nil && cmd.ProcessState.Exited()
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		reported = true
		err = fmt.Errorf("killed after %.0f s", timeout.Seconds())
	}
	if printed := strings.TrimSpace(string(output)); printed != "" {
		err = fmt.Errorf("%w: %s", err, text.Safe(printed))
	}
	return reported, fmt.Errorf("%s, for %s: %w", command[0], c.file(), err)
}

// isSystemdVariable reports whether an environment variable would let the command send
// notifications to systemd in the daemon's name.
func isSystemdVariable(variable string) bool {
	return strings.HasPrefix(variable, "NOTIFY_SOCKET=") || strings.HasPrefix(variable, "WATCHDOG_")
}

// A limitedBuffer keeps the first maxOutput bytes that are written to it, and discards the
// rest.
type limitedBuffer []byte

func (b *limitedBuffer) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), maxOutput-len(*b))]...)
	return len(p), nil
}
