package tool

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

// Peers returns the other programs. docs/reference/performance.md lists their settings.
func Peers() []Tool { return []Tool{uftp{}, rsync{}, nncp{}, syncthing{}} }

// PeerPrograms lists one program of each peer, and those that patches are made and compared with.
func PeerPrograms() []string {
	return []string{"uftp", "rsync", "nncp-call", "syncthing", "sqlite3", "zstd"}
}

// output runs a command to its end, outside the rig, and returns all it printed.
func output(ctx context.Context, program string, args ...string) (string, error) {
	out, err := exec.CommandContext(ctx, program, args...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", program, err, bytes.TrimSpace(out))
	}
	return string(out), err
}

// debianVersion asks dpkg, because not every peer can tell. It fails only if the
// program is missing.
func debianVersion(ctx context.Context, pkg, program string) (string, error) {
	version, notDebian := output(ctx, "dpkg-query", "--show", "--showformat=${source:Upstream-Version}", pkg)
	if notDebian != nil {
		version = "(not Debian's)"
	}
	_, err := exec.LookPath(program)
	return version, err
}

const receivedFolder = "received"

// The ends of a link.
const (
	sender = iota
	receiver
)

// A peerPair is what the peers have in common. Its Finish suits one that keeps
// all it has received in Folder.
type peerPair struct {
	Link
	env     []string
	daemons [2][]daemon
}

// newPeerPair tunes the network, and gives the receiver the files in old, if any.
func newPeerPair(l Link, old string, env ...string) (*peerPair, error) {
	p := &peerPair{Link: l, env: env}
	err := errors.Join(tune(l.Sender, l.Receiver), tune(l.Receiver, l.Sender), os.Mkdir(p.Folder(), 0o755))
	if err == nil && old != "" {
		err = linkTree(old, p.Folder())
	}
	return p, err
}

func (p *peerPair) radio(end int) *air.Device { return []*air.Device{p.Sender, p.Receiver}[end] }

func (p *peerPair) launch(end int, command ...string) (daemon, error) {
	log, err := os.CreateTemp(p.Dir, "log")
	if err != nil {
		return daemon{}, err
	}
	defer log.Close()
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir, cmd.Env = p.Dir, append([]string{"PATH=" + os.Getenv("PATH"), "HOME=" + p.Dir}, p.env...)
	cmd.Stdout, cmd.Stderr = log, log
	process, err := p.radio(end).Start(cmd)
	if err != nil {
		return daemon{}, err
	}
	d := daemon{process, log.Name()}
	p.daemons[end] = append(p.daemons[end], d)
	return d, nil
}

// serve launches a command and waits until it has opened a port.
func (p *peerPair) serve(ctx context.Context, end int, protocol string, port int, command ...string) error {
	d, err := p.launch(end, command...)
	if err != nil {
		return err
	}
	return d.awaitPort(ctx, protocol, port)
}

func (p *peerPair) Folder() string { return filepath.Join(p.Dir, receivedFolder) }

func (p *peerPair) Usage() (usage [2]testbed.Usage, _ error) {
	for end, daemons := range p.daemons {
		for _, d := range daemons {
			u, err := testbed.GroupUsage(d.Pid())
			if err != nil {
				return usage, err
			}
			usage[end] = testbed.Usage{PeakRSS: max(usage[end].PeakRSS, u.PeakRSS), CPU: usage[end].CPU + u.CPU}
		}
	}
	return usage, p.check()
}

func (p *peerPair) Finish(context.Context) (int64, error) {
	if err := p.check(); err != nil {
		return 0, err
	}
	return contentIn(p.Folder())
}

// check keeps a peer's crash from passing for a poor result.
func (p *peerPair) check() error {
	for _, d := range slices.Concat(p.daemons[:]...) {
		select {
		case <-d.Done():
			return d.endedEarly()
		default:
		}
	}
	return nil
}
