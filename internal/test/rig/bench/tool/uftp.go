package tool

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"broadside/internal/test/rig/air"
)

const (
	uftpPort = 1044
	// uftpHeaders is the total size of the IP, UDP, UFTP and file segment headers.
	uftpHeaders = 20 + 8 + 16 + 8
	uftpPartial = ".~uftp" // the suffix of a file that is still arriving
)

type uftp struct{}

func (uftp) Name() string { return "UFTP" }

func (uftp) Version(ctx context.Context) (string, error) { return debianVersion(ctx, "uftp", "uftp") }

func (uftp) Prepare(_ context.Context, dir string, set *FileSet) (Start, error) {
	var paths strings.Builder
	for _, name := range set.Names {
		fmt.Fprintln(&paths, filepath.Join(set.Dir, name))
	}
	list := filepath.Join(dir, "files")
	return func(ctx context.Context, l Link) (Pair, error) {
		base, err := newCompetitorPair(l, set.Old)
		if err != nil {
			return nil, err
		}
		p := uftpPair{base}
		if err := os.Mkdir(p.kept(), 0o755); err != nil {
			return nil, err
		}
		if !l.Eager {
			go p.keepPartials(ctx)
		}
		return p, p.start(ctx, list)
	}, os.WriteFile(list, []byte(paths.String()), 0o644)
}

type uftpPair struct{ *competitorPair }

func (p uftpPair) start(ctx context.Context, list string) error {
	if err := p.listen(ctx, "0x2"); err != nil {
		return err
	}
	return p.send(append(uftpPace(p.Link), "-M", p.Receiver.Addr().String(), "-H", "0x2", "-i", list)...)
}

func (p uftpPair) block() int { return p.Sender.MTU() - uftpHeaders }

func (p uftpPair) listen(ctx context.Context, id string) error {
	// The cache is small, because data that is still in it when a contact ends is not
	// counted. Its size must be a whole number of blocks, or uftpd 4.10 corrupts its heap.
	cache := 8 * p.block()
	if p.Rate == air.Unshaped {
		cache = 512 * p.block()
	}
	return p.serve(ctx, receiver, "udp", uftpPort, "uftpd", "-d", "-q", "-t", "-x", "1", "-I", air.Interface, "-U", id,
		"-B", "4194304", "-c", fmt.Sprint(cache), "-D", p.Folder())
}

func (p uftpPair) send(args ...string) error {
	_, err := p.launch(sender, inALoop(append([]string{
		"uftp", "-z", "-x", "1", "-I", air.Interface, "-Y", "none", "-s", "50", "-b", fmt.Sprint(p.block()),
	}, args...)...)...)
	return err
}

// uftpFixed returns the flags for a fixed rate in Mbit/s. They keep the assumed round-trip
// time short, because UFTP waits for a few round trips after each pass over a file.
func uftpFixed(rate float64) []string {
	return []string{"-R", fmt.Sprintf("%.0f", 1000*rate), "-r", "0.005:0.002:0.01"}
}

func uftpPace(l Link) []string {
	fixed := func(rate float64) []string { return uftpFixed(air.Limit(rate, l.Sender.MTU())) }
	switch l.Rate {
	case air.Unshaped:
		return []string{"-R", "-1", "-r", "0.01:0.01:0.5"}
	case Varying:
		// A small socket buffer holds UFTP to the link's rate far better than its TFMCC
		// congestion control does.
		return append(fixed(air.BestRate), "-B", "65536")
	}
	return fixed(l.Rate)
}

func (p uftpPair) kept() string { return filepath.Join(p.Dir, "kept") }

// keepPartials makes a hard link to each file that begins to arrive, because uftpd deletes
// such files soon after the sender falls silent.
func (p uftpPair) keepPartials(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(100 * time.Millisecond):
		}
		partials, _ := filepath.Glob(filepath.Join(p.Folder(), "*"+uftpPartial+"*"))
		for _, path := range partials {
			_ = os.Link(path, filepath.Join(p.kept(), filepath.Base(path))) // fails if it is kept already, or complete
		}
	}
}

// Finish counts, for each file, the attempt that received the most.
func (p uftpPair) Finish(context.Context) (total int64, _ error) {
	best := map[string]int64{}
	for _, dir := range []string{p.Folder(), p.kept()} {
		entries, err := os.ReadDir(dir)
		if err != nil {
			return 0, err
		}
		for _, entry := range entries {
			bytes, err := contentIn(filepath.Join(dir, entry.Name()))
			if err != nil {
				return 0, err
			}
			name, _, _ := strings.Cut(entry.Name(), uftpPartial)
			total += max(0, bytes-best[name])
			best[name] = max(bytes, best[name])
		}
	}
	return total, p.check()
}
