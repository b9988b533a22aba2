package cal

import (
	"context"
	"crypto/rand"
	"log/slog"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"broadside/internal/base/durable"
	"broadside/internal/base/osfile"
	"broadside/internal/base/text"
	"broadside/internal/mode"
	"broadside/internal/mode/cal/protocol"
	"broadside/internal/status"
)

// A depot holds a consumer's recordings. It implements protocol.Store. It also remembers the
// recordings that the user has deleted, so that it does not fetch them again from another consumer.
type depot struct {
	dir          string
	root         *os.Root
	fileStateDir fileStateDir
	log          *slog.Logger
	daemonCtx    context.Context // cancels the check of a large file when the daemon stops
	usableSpace  func(dir string) (uint64, error)

	mu           sync.Mutex
	fileStates   map[protocol.ID]*storedRecording
	paths        map[string]bool // the paths of all file states, in lower case because the disk may ignore case
	arriving     map[protocol.ID]*receiver
	listVersion  protocol.ListVersion
	refetchCount int // how often a recording has been marked to be fetched again

	// The report reads status without taking mu, because mu is held during slow disk writes.
	status atomic.Pointer[depotStatus]
}

type depotStatus struct {
	fileStates int
	lastErr    error // why the last recording could not be stored, or nil
}

// updateStatus stores a new status for the report. The caller must hold d.mu.
func (d *depot) updateStatus(err error) { d.status.Store(&depotStatus{len(d.fileStates), err}) }

type storedRecording struct {
	fileState
	checkedAt time.Time // when the file was last checked against its hash
	refetch   bool      // the file is missing or altered, and should be fetched again
}

func openDepot(daemonCtx context.Context, dir string, disks mode.Disks, log *slog.Logger) (*depot, error) {
	d := &depot{
		dir: dir, fileStateDir: fileStateDir(path.Join(dir, workDir, "received")), log: log, usableSpace: disks.UsableSpace, daemonCtx: daemonCtx,
		fileStates: map[protocol.ID]*storedRecording{}, paths: map[string]bool{}, arriving: map[protocol.ID]*receiver{},
	}
	fileStates, err := d.fileStateDir.load()
	if err == nil {
		_, err = durable.Mkdir(path.Join(dir, partsDir), durable.Group)
	}
	if err == nil {
		d.root, err = os.OpenRoot(dir)
	}
	if err != nil {
		return nil, err
	}
	for _, r := range fileStates {
		// If there is a partial file, a power cut came after the file state was saved but before
		// the file was moved into place. That recording must still be finished.
		_, partErr := d.root.Stat(partPath(r.recording()))
		d.fileStates[r.recording().ID()] = &storedRecording{fileState: r, refetch: partErr == nil}
		d.paths[strings.ToLower(r.Path)] = true
	}
	rand.Read(d.listVersion[:])
	d.updateStatus(nil)
	return d, nil
}

// ListVersion implements protocol.Store.
func (d *depot) ListVersion() protocol.ListVersion {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.listVersion
}

func (d *depot) all() (all []fileState) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, h := range d.fileStates {
		all = append(all, h.fileState)
	}
	slices.SortFunc(all, func(a, b fileState) int { return strings.Compare(a.Path, b.Path) })
	return all
}

func (d *depot) isOnDisk(r fileState) bool {
	info, err := d.root.Lstat(r.Path)
	return err == nil && info.Mode().IsRegular() && uint64(info.Size()) == r.Size
}

// List implements protocol.Store.
func (d *depot) List() (list []protocol.Recording) {
	for _, r := range d.all() {
		if d.isOnDisk(r) {
			list = append(list, r.recording())
		}
	}
	return list
}

// Open implements protocol.Store.
func (d *depot) Open(id protocol.ID) (*os.File, protocol.Recording, error) {
	d.mu.Lock()
	h := d.fileStates[id]
	d.mu.Unlock()
	if h == nil || !d.isOnDisk(h.fileState) {
		return nil, protocol.Recording{}, protocol.NotFound
	}
	f, err := osfile.OpenIn(d.root, h.Path, os.O_RDONLY, 0)
	return f, h.recording(), err
}

func (d *depot) wants(id protocol.ID) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.fileStates[id] == nil || d.fileStates[id].refetch
}

func (d *depot) bytesReceived(id protocol.ID) uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	if a := d.arriving[id]; a != nil {
		return a.Size - a.remaining.Load()
	}
	return 0
}

// markForRefetch marks a recording to be fetched again from another consumer.
func (d *depot) markForRefetch(id protocol.ID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if h := d.fileStates[id]; h != nil {
		h.refetch = true
		d.refetchCount++
	}
}

// refetchGeneration returns a number that changes each time that a recording is marked to be
// fetched again.
func (d *depot) refetchGeneration() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.refetchCount
}

func (d *depot) report(detail *detail, r *mode.Report) string {
	current := d.status.Load()
	detail.Received = current.fileStates
	if current.lastErr != nil {
		r.Health = append(r.Health, status.Warning{
			Code: "cal_store_failed", Message: "[cal] could not store a recording: " + withoutPath(current.lastErr).Error(),
			Hint: "Move recordings off this disk, or check that it is writable. Producers keep what was refused.",
		})
	}
	return "has received " + text.Count(detail.Received, "recording")
}
