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
	// readAttempts is how many times a file that keeps changing is read before the publish fails.
	readAttempts = 3
	// maxPlausibleVersion would take 68 years to reach at one version a second. A higher version
	// must come from a stolen key, whose user wanted to leave no version numbers above it.
	maxPlausibleVersion = 1 << 31
)

// A publication collects the certificates and blobs of one call of Publish.
type publication struct {
	published map[string]*certs.Signed
	plan      plan
	opts      Options
	blobs     *blobWriter
	// earlierContents has the earlier contents of each file, from the history. It is nil until it
	// is needed.
	earlierContents map[string][]content
	// unconfirmed is used only when publishing with a new key. It has the names whose certificates
	// in the repository are not confirmed by the earlier key's ledger.
	unconfirmed map[string]bool

	unsigned []certs.Certificate
	report   Report
}

func newPublication(r *repository, inputs []inputFile, opts Options) *publication {
	opts.Now = orNow(opts.Now)
	pub := &publication{published: r.files, opts: opts, blobs: newBlobWriter(r), unconfirmed: map[string]bool{}, report: Report{
		Provider:  r.record.Name,
		KeySerial: r.record.KeySerial,
		NewKey:    len(r.files) > 0 && r.previous.KeySerial < r.record.KeySerial,
		First:     len(r.files) == 0,
		Recovered: r.manifestStale,
		Unchecked: len(r.files) > 0 && r.ledger.isUnusable(),
	}}
	for _, c := range r.files {
		if pub.report.NewKey && !r.ledger.confirms(c) {
			pub.unconfirmed[c.Name] = true
		}
		if pub.report.NewKey && c.Version > maxPlausibleVersion {
			c.Version = 1 // devices prefer the new key's certificate whatever its version is
		}
	}
	pub.plan = newPlan(r.files, inputs)
	return pub
}

// checkNewKey protects files that are not in the folder when a new key is used. Unless the options
// allow it, it refuses a publish that would certify files that an attacker may have added, or that
// would make devices remove every file.
func (pub *publication) checkNewKey(r *repository) error {
	unconfirmed := slices.DeleteFunc(slices.Concat(pub.plan.missing, pub.plan.withdrawn), func(name string) bool { return !pub.unconfirmed[name] })
	switch gone := pub.plan.missing; {
	case r.previous.Revoked && len(gone) > 0 && !pub.opts.Prune:
		return fmt.Errorf("the revoked key signed %s that the folder does not have, such as %s, and a thief may have added them\n"+
			"Put back the ones that are yours, and add --prune to withdraw the rest", text.Count(len(gone), "file"), text.Safe(gone[0]))
	case len(unconfirmed) > 0 && !pub.opts.Prune:
		return fmt.Errorf("the repository lists %s that neither the folder nor the earlier key's ledger confirms, such as %s\n"+
			"Put back the ones that are yours, or copy that ledger to this key's name; add --prune to withdraw the rest",
			text.Count(len(unconfirmed), "file"), text.Safe(unconfirmed[0]))
	case pub.report.First && r.record.KeySerial > 1 && len(pub.plan.names) == 0 && !pub.opts.Force:
		return errors.New("the folder is empty and the repository is new, so devices would remove every file that earlier keys signed\n" +
			"Check that this is the right folder and that its disk is mounted; add --prune --force if you mean it")
	}
	return nil
}

// collect stages the blobs and prepares the unsigned certificates for the files in the folder, for
// the published files that are not in it, and for the catalogue.
func (pub *publication) collect(ctx context.Context, root *os.Root, inputs []inputFile) error {
	progress := Progress{TotalFiles: len(inputs)}
	for _, src := range inputs {
		progress.TotalBytes += src.size
	}
	for _, src := range inputs {
		progress.Name = src.name
		pub.opts.Progress(progress)
		if err := pub.addFile(ctx, root, src); err != nil {
			return err
		}
		progress.Files++
		progress.Bytes += src.size
	}
	if err := pub.addAbsent(); err != nil {
		return err
	}
	if err := pub.add(ctx, "", bytes.NewReader(certs.MarshalCatalogue(pub.plan.names)), cataloguePriority); err != nil {
		return err
	}
	// When sorted by name, neighbouring certificates in the manifest have most of their proofs in
	// common.
	slices.SortFunc(pub.unsigned, func(a, b certs.Certificate) int { return strings.Compare(a.Name, b.Name) })
	return nil
}

func (pub *publication) addFile(ctx context.Context, root *os.Root, src inputFile) error {
	var priority uint8
	if pub.opts.Priority != nil {
		priority = *pub.opts.Priority
	} else if old := pub.published[src.name]; old != nil {
		priority = min(old.Priority, MaxPriority)
	}
	for range readAttempts {
		f, err := openRegular(root, src.path)
		if err != nil {
			return inputError{src.path, err}
		}
		err = pub.add(ctx, src.name, f, priority)
		_ = f.Close()
		if !errors.Is(err, errUnstable) {
			return err
		}
	}
	return inputError{src.path, errUnstable}
}

// add stages the blobs of src that the repository lacks, and prepares a certificate for name if it
// needs a new one.
func (pub *publication) add(ctx context.Context, name string, src io.ReaderAt, priority uint8) error {
	c, err := pub.blobs.measure(ctx, src)
	if err != nil {
		return err
	}
	old := pub.published[name]
	if old != nil {
		c.root = old.Root
	}
	same := func() bool { return old != nil && !old.Withdrawn && c == contentOf(&old.Certificate) }
	stored := same() && pub.blobs.isStored(c.blob())
	if !stored || pub.report.NewKey {
		if c, err = pub.blobs.add(ctx, src, c); err != nil {
			return fmt.Errorf("%s: %w", describe(name), err)
		}
	}
	next := certs.Certificate{Name: name, Priority: priority, Size: c.size, SHA256: c.sum, Root: c.root}
	remade := false
	if same() {
		next.Encodings, remade, err = pub.reuseEncodings(ctx, &old.Certificate, src)
	} else {
		next.Encodings, err = pub.encode(ctx, name, src, c)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", describe(name), err)
	}
	// If an encoding is lost and cannot be made again, the file gets a new version, so that devices
	// stop looking for that encoding.
	if !same() || old.Priority != priority || !sameEncodings(old.Encodings, next.Encodings) {
		return pub.addVersion(next)
	}
	if (!stored || remade) && !pub.report.Recovered {
		pub.report.Repaired = append(pub.report.Repaired, name)
	}
	if name != "" {
		pub.report.Unchanged++
	}
	pub.keepVersion(name)
	return nil
}

// addAbsent withdraws or keeps each published name that is not in the folder.
func (pub *publication) addAbsent() error {
	leaving := pub.plan.conflicting
	if pub.opts.Prune {
		leaving = slices.Concat(leaving, pub.plan.missing)
	} else {
		pub.report.Kept = pub.plan.missing
	}
	for _, name := range leaving {
		if err := pub.addVersion(certs.Certificate{Name: name, Withdrawn: true, Priority: min(pub.published[name].Priority, MaxPriority)}); err != nil {
			return err
		}
	}
	for _, name := range slices.Concat(pub.report.Kept, pub.plan.withdrawn) {
		pub.keepVersion(name)
		if !pub.blobs.has(contentOf(&pub.published[name].Certificate)) {
			pub.report.Lost = append(pub.report.Lost, name)
		}
	}
	return nil
}

// keepVersion leaves a name at its current version. A new key must still sign that version again.
func (pub *publication) keepVersion(name string) {
	if pub.report.NewKey {
		pub.unsigned = append(pub.unsigned, pub.published[name].Certificate)
	}
}

// addVersion makes c the next version of its name.
func (pub *publication) addVersion(c certs.Certificate) (err error) {
	old, last := pub.published[c.Name], pub.plan.versionFloor[c.Name]
	if old != nil {
		last = max(last, old.Version)
	}
	if c.Version, err = nextVersion(last); err != nil {
		return fmt.Errorf("%s: %w", describe(c.Name), err)
	}
	c.Published = pub.opts.Now.Unix()
	pub.unsigned = append(pub.unsigned, c)
	if !c.IsCatalogue() {
		pub.report.Changes = append(pub.report.Changes, newChange(old, &c))
	}
	return nil
}
