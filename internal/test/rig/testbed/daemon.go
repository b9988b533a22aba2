package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"broadside/internal/status"
)

// pollInterval bounds how late Await sees a change.
const pollInterval = 20 * time.Millisecond

var errNotRunning = errors.New("testbed: the daemon is not running")

// Start starts `broadside run`, and returns once its radio is up. It may be called again
// after the daemon has ended. Closing the channel kills the daemon.
func (d *Device) Start(ctx context.Context) error {
	err := d.Launch()
	if err == nil {
		_, err = d.Await(ctx, func(s status.Status) bool { return s.Radio.State == status.RadioUp })
	}
	return err
}

// Launch is like Start, but does not wait for the radio.
func (d *Device) Launch() error {
	if d.running() {
		return errors.New("testbed: the daemon is running already")
	}
	log, err := os.OpenFile(d.logFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(string(d.program), "run", "--config", d.ConfigFile())
	cmd.Stdout, cmd.Stderr, cmd.Env = log, log, append(os.Environ(), d.Env...)
	d.daemon, err = d.Radio.Start(cmd)
	return err
}

// Signal sends the daemon a signal.
func (d *Device) Signal(sig os.Signal) error {
	if !d.running() {
		return errNotRunning
	}
	return d.daemon.Signal(sig)
}

// running reports whether the daemon has been started and has not ended.
func (d *Device) running() bool {
	if d.daemon == nil {
		return false
	}
	select {
	case <-d.daemon.Done():
		return false
	default:
		return true
	}
}

// Await returns the first status that satisfies done. It gives up, with the last
// status that it saw, when the daemon or ctx ends.
func (d *Device) Await(ctx context.Context, done func(status.Status) bool) (last status.Status, _ error) {
	if d.daemon == nil {
		return last, errNotRunning
	}
	for {
		if s, err := d.Status(ctx); err == nil {
			last = s
			if done(s) {
				return s, nil
			}
		} else if !errors.Is(err, status.ErrNoDaemon) && d.running() {
			return last, err
		}
		select {
		case <-ctx.Done():
			return last, ctx.Err()
		case <-d.daemon.Done():
			return last, errors.Join(errNotRunning, d.daemon.Wait(), errors.New(d.Log()))
		case <-time.After(pollInterval):
		}
	}
}

// Stop sends SIGTERM, and returns nil if the daemon then exits with 0.
func (d *Device) Stop(ctx context.Context) error {
	if err := d.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	select {
	case <-d.daemon.Done():
		return d.daemon.Wait()
	case <-ctx.Done():
		d.daemon.Kill()
		return fmt.Errorf("testbed: the daemon did not end on SIGTERM: %w", ctx.Err())
	}
}

// Kill sends SIGKILL and waits for the daemon to end. Unlike a power cut, it loses nothing
// from the page cache.
func (d *Device) Kill() {
	if d.daemon != nil {
		d.daemon.Kill()
	}
}

func (d *Device) logFile() string { return filepath.Join(d.dir, "log") }

// Log returns what all of the device's daemons have printed.
func (d *Device) Log() string {
	text, _ := os.ReadFile(d.logFile()) // missing until the first start
	return string(text)
}
