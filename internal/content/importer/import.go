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

// maxPasses limits how many times one import starts again on a repository that keeps changing.
const maxPasses = 4

var errOutdated = errors.New("the repository has changed")

// Progress is reported after each run of blocks.
type Progress struct {
	Provider string `json:"provider"`
	Name     string `json:"name"` // empty for the catalogue
	// Done is how many of the Size bytes the import has passed. Size is that of the file, or of the
	// encoding that is being read.
	Done uint64 `json:"done"`
	Size uint64 `json:"size"`
	// Bytes is Report.Bytes so far.
	Bytes uint64 `json:"bytes"`
	// JobSize is how many bytes the device is known to lack in total. JobDone is how many of them
	// the import has dealt with.
	JobDone uint64 `json:"job_done"`
	JobSize uint64 `json:"job_size"`
}

// A job is one import. It reads the manifests, queues the versions that the device lacks, and then
// fetches them.
type job struct {
	src        Source
	store      *filestore.Store
	subscribed pattern.List
	progress   func(Progress)
	*repoState
	session *PollSession // nil unless this is a poll

	missingFiles []string // the file that was missing, for each pass that was abandoned
	missingTwice bool     // the same file was missing twice, so reading the manifests again will not help

	stop             context.CancelCauseFunc // ends the pass, for an error that affects more than one file
	queue            []wantedFile
	extraEncodings   []*certs.Signed       // installed versions whose encodings may still be missing
	badEncodings     map[certs.BlobID]bool // encodings that this pass could not read
	jobDone, jobSize uint64
	buf              []byte
	pending          []pendingFile // complete, and waiting for a commit
	passBegan        time.Time
	// commits measures its times from passBegan.
	commits fetch.CommitPacer
	report  Report
}

// Import updates the store from src. It keeps everything that it has verified, even if it fails or
// is cancelled. progress may be nil.
//
// The returned error says why the import could not continue. A bad file or provider does not stop
// the import. Such failures are listed in the Report, and Report.Err summarises them.
func Import(ctx context.Context, src Source, store *filestore.Store, subscribed pattern.List, progress func(Progress)) (Report, error) {
	return (&job{src: src, store: store, subscribed: subscribed, progress: progress, repoState: newRepoState()}).run(ctx)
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
	if err := j.readProviderList(); err != nil {
		return err
	}
	ctx, j.stop = context.WithCancelCause(ctx)
	defer j.stop(nil)
	j.jobDone = 0
	j.jobSize = 0
	j.badEncodings = map[certs.BlobID]bool{}
	j.passBegan = time.Now()
	j.commits = fetch.NewCommitPacer(0)
	for _, provider := range j.providers {
		if ctx.Err() != nil {
			break
		}
		err := j.readManifest(ctx, provider)
		if err == nil || ctx.Err() != nil {
			continue
		}
		stopped := j.stopPassIfNeeded(provider, err)
		if !stopped {
			j.report.fail(provider, "", err)
		}
	}
	j.fetchQueue(ctx)
	j.finish()
	j.fetchExtraEncodings(ctx)
	return context.Cause(ctx)
}

// stopPassIfNeeded stops the pass if err affects more than the item that was being read, or
// suggests that the repository has changed. It reports whether it stopped the pass. what identifies
// the item.
func (j *job) stopPassIfNeeded(what string, err error) bool {
	cause, isWeb := errors.AsType[*web.Error](err)
	switch {
	case isWeb && !cause.OneFile:
		j.stop(cause)
		return true
	case !errors.As(err, new(missingBlobError)) && (!isWeb || cause.Kind != web.Replaced):
		return false
	}
	// The publisher may have published again, and removed the version that the manifest listed.
	j.missingTwice = j.missingTwice || slices.Contains(j.missingFiles, what)
	if j.missingTwice || len(j.missingFiles)+1 == maxPasses {
		return false
	}
	j.missingFiles = append(j.missingFiles, what)
	j.stop(errOutdated)
	return true
}

// A missingBlobError means that the source does not have a blob.
type missingBlobError struct{ error }

// recordResult updates the report and the provider's state with the result for a wanted version.
// err is nil if the version was installed.
func (j *job) recordResult(c *certs.Signed, err error) {
	p := j.byProvider[c.Provider]
	switch {
	case err == nil:
		j.report.Installed += countAsFile(&c.Certificate)
		p.markComplete(c)
		j.queueExtraEncodings(p, c)
	case errors.Is(err, filestore.ErrHeld):
		j.report.Current += countAsFile(&c.Certificate)
		p.markComplete(c)
		j.queueExtraEncodings(p, c)
	case errors.Is(err, filestore.ErrRenumbered):
		j.failRenumbered(p, c)
		p.unfinished--
	case errors.Is(err, filestore.ErrOlder):
		j.report.Older += countAsFile(&c.Certificate)
		p.unfinished--
	case errors.Is(err, filestore.ErrRemoved): // the file was unsubscribed during the import
	case errors.Is(err, filestore.ErrNoRoom) && j.session != nil: // the store raises its own warning
		p.markNoRoom(c)
	default:
		j.fail(p, c, err)
	}
}

// failRenumbered reports that the repository's version numbers have restarted. It does so only for
// the first such file of each provider.
func (j *job) failRenumbered(p *providerState, c *certs.Signed) {
	if held := j.store.File(c.FileID()).Held; held != nil && !p.renumbered {
		p.renumbered = true
		j.report.fail(c.Provider, c.Name, fmt.Errorf("version %d was published later than this device's version %d, or reuses its number: "+
			"the repository has lost count of its versions, and devices ignore them; publish with a new key from 'broadside ca issue'", c.Version, held.Version))
	}
}

func (j *job) fail(p *providerState, c *certs.Signed, err error) {
	stopped := j.stopPassIfNeeded(c.Provider+"/"+c.Name+"@"+c.Blob().ID().String(), err)
	if stopped {
		return
	}
	name := c.Name
	if errors.Is(err, certs.ErrForged) {
		p.forged++
		p.abandoned = p.forged >= maxForged
	}
	switch refused := errors.Is(err, certs.ErrRetired) || errors.Is(err, certs.ErrUntrusted); {
	case refused && c.Key == p.key: // all other certificates from this key will be refused too
		name = ""
		p.abandoned = true
		err = fmt.Errorf("%w; this device knows a later key, or a revocation: get a newer copy of the repository", err)
	case errors.Is(err, filestore.ErrNoRoom):
		err = fmt.Errorf("%w; subscribe to less, or change `quota` or `reserve` under [store]", err)
	case c.IsCatalogue():
		err = fmt.Errorf("catalogue: %w", err)
	}
	j.report.fail(c.Provider, name, err)
}

// explainBlob turns an error from reading a blob into a message for the user. looksLikeHTML says
// whether the blob started like a web page. Some servers send their front page in place of any file
// that they lack.
func explainBlob(name string, looksLikeHTML bool, err error) error {
	switch cause, isWeb := errors.AsType[*web.Error](err); {
	case isWeb && cause.Kind == web.Missing:
		return missingBlobError{fmt.Errorf("%s: %w", name, err)}
	case errors.Is(err, fs.ErrNotExist):
		return missingBlobError{fmt.Errorf("%s is missing; copy the repository again, or publish again", name)}
	case errors.Is(err, certs.ErrAltered) && looksLikeHTML:
		return missingBlobError{fmt.Errorf("%s: a web page came in its place; copy the repository again, or publish again", name)}
	case errors.Is(err, certs.ErrAltered):
		return fmt.Errorf("%s: %w; copy the repository again, or delete that file and publish again", name, err)
	}
	return err
}
