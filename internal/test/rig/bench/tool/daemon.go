package tool

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"broadside/internal/test/rig/air"
)

// inALoop returns a command that runs the given command again and again. After SIGTERM it
// waits for the current run to end.
func inALoop(command ...string) []string {
	return append([]string{"sh", "-c", `trap exit TERM; while :; do "$@"; sleep 0.02; done`, "sh"}, command...)
}

// A daemon is a process group on a device, and the file that it prints to.
type daemon struct {
	*air.Process
	log string
}

// await polls until ready returns true. If the daemon or ctx ends first, the error includes
// the daemon's output.
func (d daemon) await(ctx context.Context, ready func() bool) error {
	for !ready() {
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w\n%s", ctx.Err(), d.printed())
		case <-d.Done():
			return d.endedEarly()
		case <-time.After(10 * time.Millisecond):
		}
	}
	return nil
}

func (d daemon) awaitPort(ctx context.Context, protocol string, port int) error {
	return d.await(ctx, func() bool {
		sockets, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", d.Pid(), protocol)) // missing if the process has ended
		return strings.Contains(string(sockets), fmt.Sprintf(":%04X ", port))
	})
}

func (d daemon) endedEarly() error {
	return errors.Join(fmt.Errorf("a competitor's process ended early:\n%s", d.printed()), d.Wait())
}

func (d daemon) printed() string {
	text, _ := os.ReadFile(d.log) // callers only add the text to an error, or poll it
	return string(text)
}

func (d daemon) stop(ctx context.Context) error {
	if err := d.Terminate(); err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-d.Done():
		return nil
	}
}
