package importer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/fetch"
	"broadside/internal/content/importer/web"
	"broadside/internal/content/pattern"
)

// maxPasses bounds how often one import goes through a repository that keeps
// changing under it.
const maxPasses = 4

var errOutdated = errors.New("the repository has changed")

// Progress is reported after each run of blocks.
type Progress struct {
	Provider string `json:"provider"`
	Name     string `json:"name"` // empty for the catalogue
	// Done is how far into the Size bytes of the file, or of its encoding, the import has come.
	Done uint64 `json:"done"`
	Size uint64 `json:"size"`
	// Bytes is Report.Bytes so far.
	Bytes uint64 `json:"bytes"`
	// JobDone is how much has been dealt with of the JobSize bytes that the device
	// is known to lack.
	JobDone uint64 `json:"job_done"`
	JobSize uint64 `json:"job_size"`
}

// A job is one import. It reads the manifests and queues what the device lacks,
// and then fetches that.
type job struct {
	src      Source
	store    *filestore.Store
	wanted   pattern.List
	progress func(Progress)
	*memory
	watch *Watch // nil unless this is a poll

	missed []string // for each pass that was given up, the file that had gone
	broken bool     // a file was missing twice, so the manifests are not to blame

	stop             context.CancelCauseFunc // ends the pass, for what is not one file's fault
	queue            []need
	extras           []*certs.Signed       // in place, and perhaps without their encodings
	bad              map[certs.BlobID]bool // encodings that this pass could not read
	jobDone, jobSize uint64
	buf              []byte
	pending          []arrival // complete, and waiting for a commit
	passBegan        time.Time
	commits          fetch.CommitPacer // in time since passBegan
	report           Report
}

// Import brings the store up to date with src, and keeps whatever it has
// verified however it ends. progress may be nil.
//
// The error says why the import could not go on. Bad files and providers do
// not stop it: they are in the Report, whose Err sums them up.
func Import(ctx context.Context, src Source, store *filestore.Store, wanted pattern.List, progress func(Progress)) (Report, error) {
	return (&job{src: src, store: store, wanted: wanted, progress: progress, memory: newMemory()}).run(ctx)
}

func (j *job) run(ctx context.Context) (Report, error) {
	if j.progress == nil {
		j.progress = func(Progress) {}
	}
	for {
		before := j.report
		j.report = Report{Installed: before.Installed, Withdrawn: before.Withdrawn, Bytes: before.Bytes}
		err := j.pass(ctx)
		j.report.Current = max(0, j.report.Current-before.Installed)
		if !errors.Is(err, errOutdated) {
			return j.report, err
		}
	}
}

func (j *job) pass(ctx context.Context) error {
	if err := j.readIndex(); err != nil {
		return err
	}
	ctx, j.stop = context.WithCancelCause(ctx)
	defer j.stop(nil)
	j.jobDone, j.jobSize, j.bad = 0, 0, map[certs.BlobID]bool{}
	j.passBegan, j.commits = time.Now(), fetch.NewCommitPacer(0)
	for _, provider := range j.providers {
		if ctx.Err() != nil {
			break
		}
		if err := j.survey(ctx, provider); err != nil && ctx.Err() == nil && !j.endsPass(provider, err) {
			j.report.fail(provider, "", err)
		}
	}
	j.fetchQueue(ctx)
	j.finish()
	j.fetchExtras(ctx)
	return context.Cause(ctx)
}

// endsPass stops the pass if err is not the fault of what was being read alone.
func (j *job) endsPass(what string, err error) bool {
	cause, isWeb := errors.AsType[*web.Error](err)
	switch {
	case isWeb && !cause.OneFile:
		j.stop(cause)
		return true
	case !errors.As(err, new(gone)) && (!isWeb || cause.Kind != web.Replaced):
		return false
	}
	// The publisher may have moved on, and dropped the version that was in the manifest.
	j.broken = j.broken || slices.Contains(j.missed, what)
	if j.broken || len(j.missed)+1 == maxPasses {
		return false
	}
	j.missed = append(j.missed, what)
	j.stop(errOutdated)
	return true
}

// gone is the error for a blob that the source does not have.
type gone struct{ error }

// settle takes the fate of a version that was wanted: nil if it was installed.
func (j *job) settle(c *certs.Signed, err error) {
	p := j.parts[c.Provider]
	switch {
	case err == nil:
		j.report.Installed += visible(&c.Certificate)
		p.held(c)
		j.wantExtras(p, c)
	case errors.Is(err, filestore.ErrHeld):
		j.report.Current += visible(&c.Certificate)
		p.held(c)
		j.wantExtras(p, c)
	case errors.Is(err, filestore.ErrRenumbered):
		j.failRenumbered(p, c)
		p.open--
	case errors.Is(err, filestore.ErrOlder):
		j.report.Older += visible(&c.Certificate)
		p.open--
	case errors.Is(err, filestore.ErrRemoved): // it has been unsubscribed meanwhile
	case errors.Is(err, filestore.ErrNoRoom) && j.watch != nil: // the store warns of it
		p.didNotFit(c)
	default:
		j.fail(p, c, err)
	}
}

// failRenumbered names only the first such file of a provider.
func (j *job) failRenumbered(p *part, c *certs.Signed) {
	if held := j.store.File(c.FileID()).Held; held != nil && !p.renumbered {
		p.renumbered = true
		j.report.fail(c.Provider, c.Name, fmt.Errorf("version %d is no earlier than this device's version %d, yet not above it: "+
			"the repository has lost count of its versions, and devices ignore them; publish with a new key from 'broadside ca issue'", c.Version, held.Version))
	}
}

func (j *job) fail(p *part, c *certs.Signed, err error) {
	if j.endsPass(c.Provider+"/"+c.Name+"@"+c.Blob().ID().String(), err) {
		return
	}
	name := c.Name
	if errors.Is(err, certs.ErrForged) {
		p.forged++
		p.abandoned = p.forged >= maxForged
	}
	switch refused := errors.Is(err, certs.ErrRetired) || errors.Is(err, certs.ErrUntrusted); {
	case refused && c.Key == p.key: // so will all the rest be
		name, p.abandoned = "", true
		err = fmt.Errorf("%w; this device knows a later key, or a revocation: get a newer copy of the repository", err)
	case errors.Is(err, filestore.ErrNoRoom):
		err = fmt.Errorf("%w; subscribe to less, or change `quota` or `reserve` under [store]", err)
	case c.IsCatalogue():
		err = fmt.Errorf("catalogue: %w", err)
	}
	j.report.fail(c.Provider, name, err)
}

// explainBlob is told whether the blob started as a web page does: some servers
// give their front page in place of whatever they lack.
func explainBlob(name string, page bool, err error) error {
	switch cause, isWeb := errors.AsType[*web.Error](err); {
	case isWeb && cause.Kind == web.Missing:
		return gone{fmt.Errorf("%s: %w", name, err)}
	case errors.Is(err, fs.ErrNotExist):
		return gone{fmt.Errorf("%s is missing; copy the repository again, or publish again", name)}
	case errors.Is(err, certs.ErrAltered) && page:
		return gone{fmt.Errorf("%s: a web page came in its place; copy the repository again, or publish again", name)}
	case errors.Is(err, certs.ErrAltered):
		return fmt.Errorf("%s: %w; copy the repository again, or delete that file and publish again", name, err)
	}
	return err
}
