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

// A consumer that has refused a recording is not asked again for refusalPause.
const refusalPause = 30 * time.Second

var errGone = errors.New("the file has changed or gone")

// An outbox is a producer's folder.
type outbox struct {
	cfg      config.CAL
	producer string
	root     *os.Root
	register register
	disks    mode.Disks
	log      *slog.Logger

	// saving keeps the register in step with items, so that mu waits for no disk. Take it first.
	saving sync.Mutex

	mu      sync.Mutex
	items   map[string]*item // by path
	queuing map[string]bool  // the paths that enqueue is about to add
	trouble error            // in the last scan
	refusal error            // the last, until something is taken
}

// An item is a file that is fully written. outbox.mu guards the fields from storedBy on.
type item struct {
	record
	sent atomic.Uint64
	// mismatches counts refusals for the hash. The first may be the fault of the consumer's part.
	mismatches atomic.Int32
	// These two are the watcher's, about the last attempt to delete it.
	triedAt   time.Time
	undeleted error

	storedBy  string
	refusals  map[string]time.Time // by consumer
	refusedAt time.Time
}

func openOutbox(cfg config.CAL, producer string, disks mode.Disks, log *slog.Logger) (*outbox, error) {
	o := &outbox{
		cfg: cfg, producer: producer, register: register(path.Join(cfg.Dir, workDir, "own")), disks: disks, log: log,
		items: map[string]*item{}, queuing: map[string]bool{},
	}
	records, err := o.register.load()
	if err != nil {
		return nil, err
	}
	for _, r := range records {
		if r.StoredBy == "" {
			r.Producer = producer // the credential may be new
		}
		o.items[r.Path] = &item{record: r, storedBy: r.StoredBy}
	}
	_ = os.RemoveAll(path.Join(cfg.Dir, draftsDir)) // a read-only disk keeps them
	o.root, err = os.OpenRoot(cfg.Dir)
	return o, err
}

func (r record) describes(info fs.FileInfo) bool {
	return info.Mode().IsRegular() && uint64(info.Size()) == r.Size && info.ModTime().UnixNano() == r.Modified
}

// open fails unless the file is still as it was hashed.
func (o *outbox) open(it *item) (*os.File, error) {
	if info, err := o.root.Lstat(it.Path); err != nil || !it.describes(info) {
		return nil, errGone
	}
	return osfile.OpenIn(o.root, it.Path, os.O_RDONLY, 0)
}

func (o *outbox) add(r record) (*item, error) {
	o.saving.Lock()
	defer o.saving.Unlock()
	it := &item{record: r}
	err := o.register.save(r) // without it, the file is only hashed again after a restart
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

// knows reports whether a file is an item, or is about to be one.
func (o *outbox) knows(path string) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.items[path] != nil || o.queuing[path]
}

func (o *outbox) drop(it *item) {
	o.saving.Lock()
	defer o.saving.Unlock()
	if o.has(it) {
		o.register.forget(it.record)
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

// hasWork holds back for a moment after a refusal, so as not to call in a loop.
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

// waiting returns what to offer a consumer, oldest first: a recorder overwrites those first.
func (o *outbox) waiting(consumer string) []*item {
	return o.find(func(it *item) bool { return it.storedBy == "" && time.Since(it.refusals[consumer]) > refusalPause })
}

// conclude notes what came of an upload.
func (o *outbox) conclude(it *item, consumer string, result error) {
	if errors.Is(result, protocol.Mismatch) && it.mismatches.Add(1) > 1 || errors.Is(result, errGone) {
		o.drop(it) // the next scan hashes it afresh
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
		it.refusals[consumer], o.refusal = it.refusedAt, fmt.Errorf("%s has not taken a recording: %w", consumer, result)
	}
}

func (o *outbox) markStored(it *item, consumer string) {
	o.saving.Lock()
	defer o.saving.Unlock()
	var err error
	if r := it.record; o.has(it) {
		r.StoredBy = consumer
		err = o.register.save(r)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	it.storedBy, o.refusal, o.trouble = consumer, nil, cmp.Or(err, o.trouble)
}

func (o *outbox) report(detail *detail, r *mode.Report) string {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, it := range o.items {
		if it.storedBy == "" {
			detail.Waiting, detail.WaitingBytes = detail.Waiting+1, detail.WaitingBytes+it.Size-min(it.Size, it.sent.Load())
		}
	}
	if o.trouble != nil {
		r.Health = append(r.Health, status.Warning{
			Code: "cal_file_failed", Message: "[cal] could not deal with a file in its folder: " + withoutPath(o.trouble).Error(),
			Hint: "The log names it. The service's user needs to read the files, and to write to their folders if it is to delete them.",
		})
	}
	if o.refusal != nil && detail.Waiting > 0 {
		r.Health = append(r.Health, status.Warning{Code: "cal_refused", Message: "[cal] " + o.refusal.Error(), Hint: "It is kept, and offered again. See that consumer's status."})
	}
	return fmt.Sprintf("has %s (%s) to hand over", text.Count(detail.Waiting, "recording"), text.Bytes(detail.WaitingBytes))
}

// withoutPath keeps a recording's name out of the status, which any user may read.
func withoutPath(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	} else if e, ok := errors.AsType[*os.LinkError](err); ok {
		return e.Err
	}
	return err
}
