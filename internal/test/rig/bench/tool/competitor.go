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

// Competitors returns the tools that Broadside is compared with.
// docs/reference/performance.md lists their settings.
func Competitors() []Tool { return []Tool{uftp{}, rsync{}, nncp{}, syncthing{}} }

// CompetitorPrograms lists the programs that must be installed: one of each competitor, and
// those that the patch scenario uses.
func CompetitorPrograms() []string {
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

// debianVersion asks dpkg for a package's version, because not every competitor can print
// its own. It fails only if the program is missing.
func debianVersion(ctx context.Context, pkg, program string) (string, error) {
	version, notDebian := output(ctx, "dpkg-query", "--show", "--showformat=${source:Upstream-Version}", pkg)
	if notDebian != nil {
		version = "(not Debian's)"
	}
	_, err := exec.LookPath(program)
	return version, err
}

const receivedFolder = "received"

// These are the indexes of the two ends of a link.
const (
	sender = iota
	receiver
)

// A competitorPair is the part of a Pair that all competitors have in common. Its Finish
// method suits a tool that keeps all it has received in Folder.
type competitorPair struct {
	Link
	env     []string
	daemons [2][]daemon
}

// newCompetitorPair tunes the network, and gives the receiver the files in the folder old,
// unless that is empty.
func newCompetitorPair(l Link, old string, env ...string) (*competitorPair, error) {
	p := &competitorPair{Link: l, env: env}
	err := errors.Join(tuneNetwork(l.Sender, l.Receiver), tuneNetwork(l.Receiver, l.Sender), os.Mkdir(p.Folder(), 0o755))
	if err == nil && old != "" {
		err = linkTree(old, p.Folder())
	}
	return p, err
}

func (p *competitorPair) radio(end int) *air.Device { return []*air.Device{p.Sender, p.Receiver}[end] }

func (p *competitorPair) launch(end int, command ...string) (daemon, error) {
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
func (p *competitorPair) serve(ctx context.Context, end int, protocol string, port int, command ...string) error {
	d, err := p.launch(end, command...)
	if err != nil {
		return err
	}
	return d.awaitPort(ctx, protocol, port)
}

func (p *competitorPair) Folder() string { return filepath.Join(p.Dir, receivedFolder) }

func (p *competitorPair) Usage() (usage [2]testbed.Usage, _ error) {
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

func (p *competitorPair) Finish(context.Context) (int64, error) {
	if err := p.check(); err != nil {
		return 0, err
	}
	return contentIn(p.Folder())
}

// check returns an error if a process has ended, so that a crash is not mistaken for a poor result.
func (p *competitorPair) check() error {
	for _, d := range slices.Concat(p.daemons[:]...) {
		select {
		case <-d.Done():
			return d.endedEarly()
		default:
		}
	}
	return nil
}
