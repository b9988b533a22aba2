package cal

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"broadside/internal/base/osfile"
	"broadside/internal/base/text"
	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/mode/cal/protocol"
	"broadside/internal/status"
)

// refusalRetryDelay is how long a consumer that has refused a recording is not offered it again.
const refusalRetryDelay = 30 * time.Second

var errGone = errors.New("the file has changed or gone")

// An outbox tracks the recordings in a producer's folder.
type outbox struct {
	cfg          config.CAL
	producer     string
	root         *os.Root
	fileStateDir fileStateDir
	disks        mode.Disks
	log          *slog.Logger

	// saving is held while a file state is saved or removed, so that the file states on disk always
	// match items, and mu is never held during disk I/O. Lock saving before mu.
	saving sync.Mutex

	mu      sync.Mutex
	items   map[string]*item // by path
	queuing map[string]bool  // the paths that enqueue is about to add
	lastErr error            // the first error of the last scan, or a failure to save a file state
	refusal error            // the latest refusal; cleared when a consumer stores a recording
}

// An item is a file that has been completely written and hashed.
type item struct {
	fileState
	sent atomic.Uint64
	// mismatches counts how often a consumer found that the content did not match the hash. The
	// first time, the cause may be damage to the consumer's partial file.
	mismatches atomic.Int32
	// These two fields describe the last attempt to delete the file. Only the scanner uses them.
	deleteTriedAt time.Time
	deleteErr     error

	// outbox.mu guards the fields below.
	storedBy  string
	refusals  map[string]time.Time // by consumer
	refusedAt time.Time
}

func openOutbox(cfg config.CAL, producer string, disks mode.Disks, log *slog.Logger) (*outbox, error) {
	o := &outbox{
		cfg: cfg, producer: producer, fileStateDir: fileStateDir(path.Join(cfg.Dir, workDir, "own")), disks: disks, log: log,
		items: map[string]*item{}, queuing: map[string]bool{},
	}
	fileStates, err := o.fileStateDir.load()
	if err != nil {
		return nil, err
	}
	for _, r := range fileStates {
		if r.StoredBy == "" {
			r.Producer = producer // the credential, and so the producer's name, may have changed
		}
		o.items[r.Path] = &item{fileState: r, storedBy: r.StoredBy}
	}
	_ = os.RemoveAll(path.Join(cfg.Dir, tempDir)) // this fails on a read-only disk, where the files do no harm
	o.root, err = os.OpenRoot(cfg.Dir)
	return o, err
}

func (r fileState) matches(info fs.FileInfo) bool {
	return info.Mode().IsRegular() && uint64(info.Size()) == r.Size && info.ModTime().UnixNano() == r.Modified
}

// open opens an item's file. It fails if the size or time has changed since the file was hashed.
func (o *outbox) open(it *item) (*os.File, error) {
	if info, err := o.root.Lstat(it.Path); err != nil || !it.matches(info) {
		return nil, errGone
	}
	return osfile.OpenIn(o.root, it.Path, os.O_RDONLY, 0)
}

func (o *outbox) add(r fileState) (*item, error) {
	o.saving.Lock()
	defer o.saving.Unlock()
	it := &item{fileState: r}
	err := o.fileStateDir.save(r) // if this fails, the file is just hashed again after a restart
	o.mu.Lock()
	defer o.mu.Unlock()
	o.items[r.Path] = it
	return it, err
}

func (o *outbox) has(it *item) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.items[it.Path] == it
}

// knows reports whether a file is an item already, or is about to become one.
func (o *outbox) knows(path string) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.items[path] != nil || o.queuing[path]
}

func (o *outbox) drop(it *item) {
	o.saving.Lock()
	defer o.saving.Unlock()
	if o.has(it) {
		o.fileStateDir.forget(it.fileState)
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.items, it.Path)
	}
}

func (o *outbox) find(keep func(*item) bool) (found []*item) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, it := range o.items {
		if keep(it) {
			found = append(found, it)
		}
	}
	slices.SortFunc(found, func(a, b *item) int {
		return cmp.Or(cmp.Compare(a.Modified, b.Modified), strings.Compare(a.Path, b.Path))
	})
	return found
}

// hasWork reports whether any item is waiting to be uploaded. An item is ignored for a moment after
// a refusal, so that the producer does not reconnect in a tight loop.
func (o *outbox) hasWork() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, it := range o.items {
		if it.storedBy == "" && time.Since(it.refusedAt) > 2*time.Second {
			return true
		}
	}
	return false
}

// waiting returns the items to offer to a consumer. The oldest come first, because a recorder
// overwrites those first.
func (o *outbox) waiting(consumer string) []*item {
	return o.find(func(it *item) bool { return it.storedBy == "" && time.Since(it.refusals[consumer]) > refusalRetryDelay })
}

// recordResult records the result of an upload.
func (o *outbox) recordResult(it *item, consumer string, result error) {
	var mismatches int32
	if errors.Is(result, protocol.Mismatch) {
		mismatches = it.mismatches.Add(1)
	}
	if mismatches > 1 || errors.Is(result, errGone) {
		o.drop(it) // the next scan hashes the file again
		return
	}
	if result == nil {
		o.markStored(it, consumer)
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	it.refusedAt = time.Now()
	if !errors.Is(result, protocol.Busy) && !errors.Is(result, protocol.Mismatch) {
		if it.refusals == nil || len(it.refusals) > maxConsumers {
			it.refusals = map[string]time.Time{}
		}
		it.refusals[consumer] = it.refusedAt
		o.refusal = fmt.Errorf("%s has not taken a recording: %w", consumer, result)
	}
}

func (o *outbox) markStored(it *item, consumer string) {
	o.saving.Lock()
	defer o.saving.Unlock()
	var err error
	if r := it.fileState; o.has(it) {
		r.StoredBy = consumer
		err = o.fileStateDir.save(r)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	it.storedBy = consumer
	o.refusal = nil
	o.lastErr = cmp.Or(err, o.lastErr)
}

func (o *outbox) report(detail *detail, r *mode.Report) string {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, it := range o.items {
		if it.storedBy == "" {
			detail.Waiting++
			detail.WaitingBytes += it.Size - min(it.Size, it.sent.Load())
		}
	}
	if o.lastErr != nil {
		r.Health = append(r.Health, status.Warning{
			Code: "cal_file_failed", Message: "[cal] could not deal with a file in its folder: " + withoutPath(o.lastErr).Error(),
			Hint: "The log names it. The service's user needs to read the files, and to write to their folders if it is to delete them.",
		})
	}
	if o.refusal != nil && detail.Waiting > 0 {
		r.Health = append(r.Health, status.Warning{Code: "cal_refused", Message: "[cal] " + o.refusal.Error(), Hint: "It is kept, and offered again. See that consumer's status."})
	}
	return fmt.Sprintf("has %s (%s) to hand over", text.Count(detail.Waiting, "recording"), text.Bytes(detail.WaitingBytes))
}

// withoutPath removes the file name from an error. Any user can read the status, so it must not
// name a recording.
func withoutPath(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	} else if e, ok := errors.AsType[*os.LinkError](err); ok {
		return e.Err
	}
	return err
}
