package repo

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"broadside/certs"
	"broadside/internal/base/durable"
)

// MaxPriority is the highest priority of a file. Catalogues go before it.
const MaxPriority = 254

// Options adjust Publish. The zero value publishes what changed.
type Options struct {
	// Priority is given to every file in the folder. If it is nil, each file
	// keeps its priority through its versions, and a new one has 0.
	Priority *uint8
	Exclude  []string
	Prune    bool      // withdraw files that have left the folder
	Force    bool      // even if that is most of them
	Ledger   string    // from LedgerPath; none is kept if it is empty
	Now      time.Time // the time of publication; the clock's if zero
	Progress func(Progress)
}

// Progress is reported before each file is read.
type Progress struct {
	Waiting           bool // another publisher has the repository; nothing else is set
	Name              string
	Files, TotalFiles int
	Bytes, TotalBytes uint64
}

// Publish brings the signer's part of the repository in repoDir up to date with
// folder. Importers see either all of the change or none.
func Publish(ctx context.Context, repoDir, folder string, signer *certs.Signer, opts Options) (Report, error) {
	if opts.Priority != nil && *opts.Priority > MaxPriority {
		return Report{}, fmt.Errorf("priority %d is not in the range 0 to %d", *opts.Priority, MaxPriority)
	}
	if opts.Progress == nil {
		opts.Progress = func(Progress) {}
	}
	if err := refuseLater(repoDir); err != nil {
		return Report{}, err
	}
	root, err := os.OpenRoot(folder)
	if err != nil {
		return Report{}, fmt.Errorf("%w\nGive the folder that holds the files to publish", err)
	}
	defer root.Close()
	scan, err := newScanner(root, repoDir, opts.Exclude)
	if err != nil {
		return Report{}, err
	}
	lock, err := durable.Lock(ctx, filepath.Join(repoDir, lockName), durable.Public, func() { opts.Progress(Progress{Waiting: true}) })
	if err != nil {
		return Report{}, withHint(err)
	}
	defer lock.Close()
	report, err := publishLocked(ctx, repoDir, scan, signer, opts)
	return report, withHint(err)
}

// newScanner also makes the repository's folder, which it has to recognise.
func newScanner(root *os.Root, repoDir string, exclude []string) (*scanner, error) {
	s := &scanner{root: root}
	for _, text := range exclude {
		e, err := parseExclusion(text)
		if err != nil {
			return nil, err
		}
		s.exclude = append(s.exclude, e)
	}
	top, err := root.Stat(".")
	if err != nil {
		return nil, err
	}
	if err := makeDir(repoDir, durable.Public); err != nil {
		return nil, fmt.Errorf("make the repository's folder: %w", err)
	}
	if s.repo, err = os.Stat(repoDir); err != nil {
		return nil, err
	}
	if os.SameFile(top, s.repo) {
		return nil, errors.New("the repository cannot be the folder that is published: give --repo a folder of its own")
	}
	return s, nil
}

func publishLocked(ctx context.Context, repoDir string, scan *scanner, signer *certs.Signer, opts Options) (Report, error) {
	r, err := openRepository(repoDir, signer, opts)
	if err != nil {
		return Report{}, err
	}
	if err := scan.walk(ctx, "."); err != nil {
		return Report{}, err
	}
	skipLedgers(scan)
	e := newEdition(r, scan.sources, opts)
	if err := errors.Join(e.plan.check(opts), e.checkNewKey(r)); err != nil {
		return Report{}, err
	}
	if err := e.blobs.clean(); err != nil {
		return Report{}, err
	}
	defer func() { _ = e.blobs.clean() }() // the next publish tries again
	if err := e.compose(ctx, scan.root, scan.sources); err != nil {
		return Report{}, err
	}
	signed, err := signer.Sign(e.unsigned)
	if err != nil {
		return Report{}, err
	}
	if err := r.recordSuperseded(signed, orClock(opts.Now)); err != nil {
		return Report{}, err
	}
	if err := e.blobs.commit(); err != nil {
		return Report{}, err
	}
	err = r.save(signed)
	e.report.Skipped, e.report.LedgerFault = scan.skipped, r.ledger.fault
	return e.report, err
}

// orClock is called at the moment that matters, as a publish may wait and read for hours.
func orClock(t time.Time) time.Time {
	if t.IsZero() {
		return time.Now()
	}
	return t
}

func withHint(err error) error {
	switch {
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return fmt.Errorf("%w\nThe repository is intact. Free some space on its disk and publish again", err)
	case errors.Is(err, syscall.EFBIG):
		return fmt.Errorf("%w\nThe repository's disk cannot hold a file this large. FAT32 stops at 4 GiB; exFAT does not", err)
	case errors.Is(err, fs.ErrPermission) && !errors.As(err, new(sourceError)):
		return fmt.Errorf("%w\nPublish as a user who may write to the repository", err)
	}
	return err
}
