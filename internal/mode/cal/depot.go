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

// A depot is a consumer's recordings. It implements protocol.Store. It remembers those
// that its owner has deleted, or it would fetch them again from the next depot.
type depot struct {
	dir      string
	root     *os.Root
	register register
	log      *slog.Logger
	life     context.Context // ends the check of a large file
	room     func(dir string) (uint64, error)

	mu       sync.Mutex
	records  map[protocol.ID]*held
	paths    map[string]bool // of all the records, in lower case for a disk that ignores it
	arriving map[protocol.ID]*arrival
	edition  protocol.Edition
	wishes   int

	// The status reads this without mu, which is held while a recording is made durable.
	standing atomic.Pointer[standing]
}

type standing struct {
	records int
	trouble error // with the last recording
}

// note needs the lock.
func (d *depot) note(trouble error) { d.standing.Store(&standing{len(d.records), trouble}) }

type held struct {
	record
	checkedAt time.Time // against its hash
	wished    bool      // it was deleted, and is wanted again
}

func openDepot(life context.Context, dir string, disks mode.Disks, log *slog.Logger) (*depot, error) {
	d := &depot{
		dir: dir, register: register(path.Join(dir, workDir, "received")), log: log, room: disks.UsableSpace, life: life,
		records: map[protocol.ID]*held{}, paths: map[string]bool{}, arriving: map[protocol.ID]*arrival{},
	}
	records, err := d.register.load()
	if err == nil {
		_, err = durable.Mkdir(path.Join(dir, partsDir), durable.Group)
	}
	if err == nil {
		d.root, err = os.OpenRoot(dir)
	}
	if err != nil {
		return nil, err
	}
	for _, r := range records {
		// A power cut between the record and the move has left the content as a part.
		_, noPart := d.root.Stat(partPath(r.recording()))
		d.records[r.recording().ID()], d.paths[strings.ToLower(r.Path)] = &held{record: r, wished: noPart == nil}, true
	}
	rand.Read(d.edition[:])
	d.note(nil)
	return d, nil
}

// Edition implements protocol.Store.
func (d *depot) Edition() protocol.Edition {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.edition
}

func (d *depot) all() (all []record) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, h := range d.records {
		all = append(all, h.record)
	}
	slices.SortFunc(all, func(a, b record) int { return strings.Compare(a.Path, b.Path) })
	return all
}

func (d *depot) inPlace(r record) bool {
	info, err := d.root.Lstat(r.Path)
	return err == nil && info.Mode().IsRegular() && uint64(info.Size()) == r.Size
}

// List implements protocol.Store.
func (d *depot) List() (list []protocol.Recording) {
	for _, r := range d.all() {
		if d.inPlace(r) {
			list = append(list, r.recording())
		}
	}
	return list
}

// Open implements protocol.Store.
func (d *depot) Open(id protocol.ID) (*os.File, protocol.Recording, error) {
	d.mu.Lock()
	h := d.records[id]
	d.mu.Unlock()
	if h == nil || !d.inPlace(h.record) {
		return nil, protocol.Recording{}, protocol.NotFound
	}
	f, err := osfile.OpenIn(d.root, h.Path, os.O_RDONLY, 0)
	return f, h.recording(), err
}

func (d *depot) lacks(id protocol.ID) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.records[id] == nil || d.records[id].wished
}

func (d *depot) arrived(id protocol.ID) uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	if a := d.arriving[id]; a != nil {
		return a.Size - a.left.Load()
	}
	return 0
}

// wish has a recording fetched again.
func (d *depot) wish(id protocol.ID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if h := d.records[id]; h != nil {
		h.wished, d.wishes = true, d.wishes+1
	}
}

// wished returns a number that changes with each wish.
func (d *depot) wished() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.wishes
}

func (d *depot) report(detail *detail, r *mode.Report) string {
	now := d.standing.Load()
	detail.Received = now.records
	if now.trouble != nil {
		r.Health = append(r.Health, status.Warning{
			Code: "cal_store_failed", Message: "[cal] could not store a recording: " + withoutPath(now.trouble).Error(),
			Hint: "Move recordings off this disk, or check that it is writable. Producers keep what was refused.",
		})
	}
	return "has received " + text.Count(detail.Received, "recording")
}
