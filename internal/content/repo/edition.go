package repo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"broadside/certs"
	"broadside/internal/base/text"
)

const (
	cataloguePriority = MaxPriority + 1
	// readAttempts is how often a file that is changing is read.
	readAttempts = 3
	// maxHonestVersion would take 68 years at one a second. A higher version is a
	// thief's, meant to leave no room above it.
	maxHonestVersion = 1 << 31
)

// An edition gathers the certificates and blobs of one publish.
type edition struct {
	published map[string]*certs.Signed
	plan      plan
	opts      Options
	blobs     *blobs
	earlier   map[string][]content // from the history; nil until it is needed
	doubtful  map[string]bool      // under a new key, the names that rest on the repository's word

	unsigned []certs.Certificate
	report   Report
}

func newEdition(r *repository, sources []source, opts Options) *edition {
	opts.Now = orClock(opts.Now)
	e := &edition{published: r.files, opts: opts, blobs: newBlobs(r), doubtful: map[string]bool{}, report: Report{
		Provider:  r.record.Name,
		KeySerial: r.record.KeySerial,
		NewKey:    len(r.files) > 0 && r.previous.KeySerial < r.record.KeySerial,
		First:     len(r.files) == 0,
		Recovered: r.behind,
		Unchecked: len(r.files) > 0 && r.ledger.lacking(),
	}}
	for _, c := range r.files {
		if e.report.NewKey && !r.ledger.vouches(c) {
			e.doubtful[c.Name] = true
		}
		if e.report.NewKey && c.Version > maxHonestVersion {
			c.Version = 1 // the new key outranks it all the same
		}
	}
	e.plan = newPlan(r.files, sources)
	return e
}

// checkNewKey refuses what a new key would do to files that are not in the folder,
// unless that was asked for.
func (e *edition) checkNewKey(r *repository) error {
	doubtful := slices.DeleteFunc(slices.Concat(e.plan.vanished, e.plan.withdrawn), func(name string) bool { return !e.doubtful[name] })
	switch gone := e.plan.vanished; {
	case r.previous.Revoked && len(gone) > 0 && !e.opts.Prune:
		return fmt.Errorf("the revoked key signed %s that the folder does not have, such as %s, and a thief may have added them\n"+
			"Put back the ones that are yours, and add --prune to withdraw the rest", text.Count(len(gone), "file"), text.Safe(gone[0]))
	case len(doubtful) > 0 && !e.opts.Prune:
		return fmt.Errorf("the repository lists %s that neither the folder nor the earlier key's ledger bears out, such as %s\n"+
			"Put back the ones that are yours, or copy that ledger to this key's name; add --prune to withdraw the rest",
			text.Count(len(doubtful), "file"), text.Safe(doubtful[0]))
	case e.report.First && r.record.KeySerial > 1 && len(e.plan.names) == 0 && !e.opts.Force:
		return errors.New("the folder is empty and the repository is new, so devices would remove every file that earlier keys signed\n" +
			"Check that this is the right folder and that its disk is mounted; add --prune --force if you mean it")
	}
	return nil
}

func (e *edition) compose(ctx context.Context, root *os.Root, sources []source) error {
	progress := Progress{TotalFiles: len(sources)}
	for _, src := range sources {
		progress.TotalBytes += src.size
	}
	for _, src := range sources {
		progress.Name = src.name
		e.opts.Progress(progress)
		if err := e.addFile(ctx, root, src); err != nil {
			return err
		}
		progress.Files++
		progress.Bytes += src.size
	}
	if err := e.addAbsent(); err != nil {
		return err
	}
	if err := e.add(ctx, "", bytes.NewReader(certs.MarshalCatalogue(e.plan.names)), cataloguePriority); err != nil {
		return err
	}
	// Neighbours in the manifest then share most of their proofs.
	slices.SortFunc(e.unsigned, func(a, b certs.Certificate) int { return strings.Compare(a.Name, b.Name) })
	return nil
}

func (e *edition) addFile(ctx context.Context, root *os.Root, src source) error {
	var priority uint8
	if e.opts.Priority != nil {
		priority = *e.opts.Priority
	} else if old := e.published[src.name]; old != nil {
		priority = min(old.Priority, MaxPriority)
	}
	for range readAttempts {
		f, err := openRegular(root, src.path)
		if err != nil {
			return sourceError{src.path, err}
		}
		err = e.add(ctx, src.name, f, priority)
		_ = f.Close()
		if !errors.Is(err, errUnstable) {
			return err
		}
	}
	return sourceError{src.path, errUnstable}
}

// add certifies the content of src under name, if it needs that.
func (e *edition) add(ctx context.Context, name string, src io.ReaderAt, priority uint8) error {
	c, err := e.blobs.measure(ctx, src)
	if err != nil {
		return err
	}
	old := e.published[name]
	if old != nil {
		c.root = old.Root
	}
	same := func() bool { return old != nil && !old.Withdrawn && c == contentOf(&old.Certificate) }
	stored := same() && e.blobs.stored(c.blob())
	if !stored || e.report.NewKey {
		if c, err = e.blobs.add(ctx, src, c); err != nil {
			return fmt.Errorf("%s: %w", describe(name), err)
		}
	}
	next, remade := certs.Certificate{Name: name, Priority: priority, Size: c.size, SHA256: c.sum, Root: c.root}, false
	if same() {
		next.Encodings, remade, err = e.carry(ctx, &old.Certificate, src)
	} else {
		next.Encodings, err = e.encode(ctx, name, src, c)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", describe(name), err)
	}
	// An encoding that is lost for good takes a new version, so that devices stop looking for it.
	if !same() || old.Priority != priority || !sameEncodings(old.Encodings, next.Encodings) {
		return e.revise(next)
	}
	if (!stored || remade) && !e.report.Recovered {
		e.report.Repaired = append(e.report.Repaired, name)
	}
	if name != "" {
		e.report.Unchanged++
	}
	e.keep(name)
	return nil
}

// addAbsent deals with the published names that are not in the folder.
func (e *edition) addAbsent() error {
	leaving := e.plan.displaced
	if e.opts.Prune {
		leaving = slices.Concat(leaving, e.plan.vanished)
	} else {
		e.report.Kept = e.plan.vanished
	}
	for _, name := range leaving {
		if err := e.revise(certs.Certificate{Name: name, Withdrawn: true, Priority: min(e.published[name].Priority, MaxPriority)}); err != nil {
			return err
		}
	}
	for _, name := range slices.Concat(e.report.Kept, e.plan.withdrawn) {
		e.keep(name)
		if !e.blobs.has(contentOf(&e.published[name].Certificate)) {
			e.report.Lost = append(e.report.Lost, name)
		}
	}
	return nil
}

// keep leaves a name at its version, which a new key has to certify again.
func (e *edition) keep(name string) {
	if e.report.NewKey {
		e.unsigned = append(e.unsigned, e.published[name].Certificate)
	}
}

// revise makes c the next version of its name.
func (e *edition) revise(c certs.Certificate) (err error) {
	old, last := e.published[c.Name], e.plan.floor[c.Name]
	if old != nil {
		last = max(last, old.Version)
	}
	if c.Version, err = nextVersion(last); err != nil {
		return fmt.Errorf("%s: %w", describe(c.Name), err)
	}
	c.Published = e.opts.Now.Unix()
	e.unsigned = append(e.unsigned, c)
	if !c.IsCatalogue() {
		e.report.Changes = append(e.report.Changes, newChange(old, &c))
	}
	return nil
}
