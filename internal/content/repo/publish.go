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

// MaxPriority is the highest priority that a file can have. Only catalogues have a higher one.
const MaxPriority = 254

// Options adjust Publish. The zero value publishes what changed.
type Options struct {
	// Priority is given to every file in the folder. If it is nil, each file keeps the priority of
	// its previous version, and a new file gets 0.
	Priority *uint8
	Exclude  []string
	Prune    bool      // withdraw the files that are no longer in the folder
	Force    bool      // prune even if that withdraws most of the files
	Ledger   string    // the path from LedgerPath; if it is empty, no ledger is kept
	Now      time.Time // the time of publication; zero means the current time
	Progress func(Progress)
}

// Progress is reported before each file is read.
type Progress struct {
	Waiting           bool // another publisher has locked the repository; no other field is set
	Name              string
	Files, TotalFiles int
	Bytes, TotalBytes uint64
}

// Publish updates the signer's part of the repository in repoDir to match folder. Importers see
// either the whole change or none of it.
func Publish(ctx context.Context, repoDir, folder string, signer *certs.Signer, opts Options) (Report, error) {
	if opts.Priority != nil && *opts.Priority > MaxPriority {
		return Report{}, fmt.Errorf("priority %d is not in the range 0 to %d", *opts.Priority, MaxPriority)
	}
	if opts.Progress == nil {
		opts.Progress = func(Progress) {}
	}
	if err := refuseLaterFormat(repoDir); err != nil {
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

// newScanner returns a scanner for the folder root. It also creates the repository's folder,
// because the scanner must recognise that folder in order to skip it.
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
	pub := newPublication(r, scan.inputs, opts)
	if err := errors.Join(pub.plan.check(opts), pub.checkNewKey(r)); err != nil {
		return Report{}, err
	}
	if err := pub.blobs.clean(); err != nil {
		return Report{}, err
	}
	defer func() { _ = pub.blobs.clean() }() // if this fails, the next publish cleans up
	if err := pub.collect(ctx, scan.root, scan.inputs); err != nil {
		return Report{}, err
	}
	signed, err := signer.Sign(pub.unsigned)
	if err != nil {
		return Report{}, err
	}
	if err := r.recordSuperseded(signed, orNow(opts.Now)); err != nil {
		return Report{}, err
	}
	if err := pub.blobs.commit(); err != nil {
		return Report{}, err
	}
	err = r.save(signed)
	pub.report.Skipped = scan.skipped
	pub.report.LedgerErr = r.ledger.saveErr
	return pub.report, err
}

// orNow returns t, or the current time if t is zero. Call it at the point where the time is needed,
// because a publish may spend hours waiting for the lock and reading files.
func orNow(t time.Time) time.Time {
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
	case errors.Is(err, fs.ErrPermission) && !errors.As(err, new(inputError)):
		return fmt.Errorf("%w\nPublish as a user who may write to the repository", err)
	}
	return err
}
