package air

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"
)

var errClosed = errors.New("air: the rig is closed")

// A Process is a program running on a device. When it ends, so does the rest of
// its process group.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}
	err  error // set before done is closed
}

// Start starts cmd in the device's network namespace. The process sees the same files as the
// caller, and /sys/class/net still shows the caller's links. It is killed by [Air.Close], or
// when the calling process dies. Wait for it with the returned Process, not with cmd.
func (d *Device) Start(cmd *exec.Cmd) (*Process, error) {
	a := d.air
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return nil, errClosed
	}
	p := &Process{cmd: cmd, done: make(chan struct{})}
	started := make(chan error, 1)
	report := sync.OnceFunc(func() { started <- p.err })
	go func() {
		defer close(p.done)
		defer report()
		p.err = d.ns.do(func() error { return runProcessGroup(cmd, report) })
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("air: start on device %d: %w", d.index, err)
	}
	a.processes = append(a.processes, p)
	return p, nil
}

// Pid returns the process's id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Signal sends sig to the process.
func (p *Process) Signal(sig os.Signal) error { return p.cmd.Process.Signal(sig) }

// Terminate sends SIGTERM to the whole process group, unless it has ended.
func (p *Process) Terminate() error {
	select {
	case <-p.done:
		return nil
	default:
		return terminateGroup(p.Pid())
	}
}

// Done is closed when the process has ended and its output has been copied.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait waits for the process to end and returns the result of [exec.Cmd.Wait]. It is safe to
// call more than once.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Kill ends the process without warning, as a power cut would, and waits for it.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // fails only if it has ended already
	<-p.done
}
