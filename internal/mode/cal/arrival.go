package cal

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"broadside/internal/base/osfile"
	"broadside/internal/mode/cal/protocol"
)

const (
	partsDir = workDir + "/parts"
	// maxParts is how many unfinished recordings of one producer are kept.
	maxParts = 16
	// syncEvery bounds the bytes that a power cut loses.
	syncEvery = 8 << 20
	// checkLife lets a producer that left during a long check come back for the answer.
	checkLife = 10 * time.Minute
)

func partPath(r protocol.Recording) string {
	return path.Join(partsDir, r.Producer+"@"+r.ID().String())
}

// An arrival implements protocol.Arrival.
type arrival struct {
	depot *depot
	protocol.Recording
	file     *os.File
	inPlace  bool // file is the stored recording, and not a part
	offset   uint64
	left     atomic.Uint64
	unsynced int
}

// Begin implements protocol.Store.
func (d *depot) Begin(r protocol.Recording) (protocol.Arrival, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	id, a := r.ID(), &arrival{depot: d, Recording: r}
	if d.arriving[id] != nil {
		return nil, protocol.Busy
	}
	var err error
	if h := d.records[id]; h != nil && d.inPlace(h.record) {
		a.inPlace, a.offset = true, r.Size
		a.file, err = osfile.OpenIn(d.root, h.Path, os.O_RDONLY, 0)
	} else {
		err = a.openPart()
	}
	if err != nil {
		return nil, d.fail(err)
	}
	d.arriving[id] = a
	return a, nil
}

// fail needs the lock. It returns the Reason for the peer.
func (d *depot) fail(err error) error {
	d.note(err)
	if errors.Is(err, protocol.NoSpace) || errors.Is(err, syscall.ENOSPC) {
		return protocol.NoSpace
	}
	return protocol.Failed
}

func (a *arrival) openPart() (err error) {
	d := a.depot
	if info, err := d.root.Stat(partPath(a.Recording)); err == nil && uint64(info.Size()) <= a.Size {
		a.offset = uint64(info.Size())
	} else {
		d.dropOldParts(a.Producer)
	}
	a.left.Store(a.Size - a.offset)
	needed := a.left.Load()
	for _, other := range d.arriving {
		needed += other.left.Load()
	}
	if room, err := d.room(d.dir); err != nil {
		return err
	} else if needed >= room || d.records[a.ID()] == nil && !d.hasPlace() { // an empty one takes room too
		return protocol.NoSpace
	}
	if a.file, err = osfile.OpenIn(d.root, partPath(a.Recording), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o640); err != nil {
		return err
	}
	if err := a.file.Truncate(int64(a.offset)); err != nil {
		return errors.Join(err, a.file.Close())
	}
	return nil
}

// hasPlace forgets the recordings that were deleted, once there are too many records.
func (d *depot) hasPlace() bool {
	if len(d.records)+len(d.arriving) < protocol.MaxRecordings {
		return true
	}
	for id, h := range d.records {
		if !d.inPlace(h.record) && d.arriving[id] == nil {
			d.register.forget(h.record)
			delete(d.records, id)
			delete(d.paths, strings.ToLower(h.Path))
		}
	}
	return len(d.records)+len(d.arriving) < protocol.MaxRecordings
}

func (d *depot) dropOldParts(producer string) {
	entries, _ := fs.ReadDir(d.root.FS(), partsDir) // then there is none to drop
	var idle []fs.FileInfo
	for _, e := range entries {
		if info, err := e.Info(); err == nil && strings.HasPrefix(e.Name(), producer+"@") && !d.isArriving(e.Name()) {
			idle = append(idle, info)
		}
	}
	slices.SortFunc(idle, func(a, b fs.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })
	for _, info := range idle[min(len(idle), maxParts-1):] {
		_ = d.root.Remove(path.Join(partsDir, info.Name())) // it is tried again next time
	}
}

func (d *depot) isArriving(part string) bool {
	for id := range d.arriving {
		if strings.HasSuffix(part, id.String()) {
			return true
		}
	}
	return false
}

func (a *arrival) Offset() uint64 { return a.offset }

func (a *arrival) Write(b []byte) (n int, err error) {
	if len(b) == 0 {
		return 0, nil
	}
	n, err = a.file.Write(b)
	a.left.Add(-uint64(n))
	a.unsynced += n
	if err == nil && a.unsynced >= syncEvery {
		a.unsynced, err = 0, a.checkpoint()
	}
	if err != nil {
		a.depot.mu.Lock()
		defer a.depot.mu.Unlock()
		return n, a.depot.fail(err)
	}
	return n, nil
}

// checkpoint also notices that others have taken the room meanwhile.
func (a *arrival) checkpoint() error {
	if room, err := a.depot.room(a.depot.dir); err == nil && room < min(a.left.Load(), syncEvery) {
		return protocol.NoSpace
	}
	return a.file.Sync()
}

func (a *arrival) Close() {
	_ = a.file.Close() // what matters is checked at the commit
	a.depot.mu.Lock()
	defer a.depot.mu.Unlock()
	delete(a.depot.arriving, a.ID())
}

// Commit reads the content back from the disk, since the producer may then delete the
// only other copy.
func (a *arrival) Commit() error {
	d := a.depot
	d.mu.Lock()
	h := d.records[a.ID()]
	checked := a.inPlace && time.Since(h.checkedAt) < checkLife
	d.mu.Unlock()
	if checked {
		return nil
	}
	err := a.file.Sync()
	osfile.DropCache(a.file)
	sum, size, readErr := hashOf(d.life, a.file)
	if d.life.Err() != nil {
		return protocol.Busy
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case err != nil:
	case readErr != nil || sum != a.SHA256 || size != a.Size:
		return a.discard(h)
	case a.inPlace:
		err = d.settle(h)
	default:
		err = a.install(h)
	}
	if err != nil {
		return d.fail(err)
	}
	d.note(nil)
	return nil
}
