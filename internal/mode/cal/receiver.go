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
	// maxParts is the most partial files that are kept for one producer.
	maxParts = 16
	// syncEvery is how many bytes are written between syncs, and so the most that a power cut can
	// lose.
	syncEvery = 8 << 20
	// checkValidity is how long a successful hash check is trusted. A producer that left during a
	// long check can then come back and get the result at once.
	checkValidity = 10 * time.Minute
)

func partPath(r protocol.Recording) string {
	return path.Join(partsDir, r.Producer+"@"+r.ID().String())
}

// A receiver writes one incoming recording to the disk. It implements protocol.Receiver.
type receiver struct {
	depot *depot
	protocol.Recording
	file          *os.File
	alreadyStored bool // file is the recording that is already stored, not a partial file
	offset        uint64
	remaining     atomic.Uint64
	unsynced      int
}

// Begin implements protocol.Store.
func (d *depot) Begin(r protocol.Recording) (protocol.Receiver, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	id := r.ID()
	a := &receiver{depot: d, Recording: r}
	if d.arriving[id] != nil {
		return nil, protocol.Busy
	}
	var err error
	if h := d.fileStates[id]; h != nil && d.isOnDisk(h.fileState) {
		a.alreadyStored = true
		a.offset = r.Size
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

// fail records err for the status, and returns the Reason to send to the peer. The caller must hold
// d.mu.
func (d *depot) fail(err error) error {
	d.updateStatus(err)
	if errors.Is(err, protocol.NoSpace) || errors.Is(err, syscall.ENOSPC) {
		return protocol.NoSpace
	}
	return protocol.Failed
}

func (a *receiver) openPart() (err error) {
	d := a.depot
	if info, err := d.root.Stat(partPath(a.Recording)); err == nil && uint64(info.Size()) <= a.Size {
		a.offset = uint64(info.Size())
	} else {
		d.dropOldParts(a.Producer)
	}
	a.remaining.Store(a.Size - a.offset)
	needed := a.remaining.Load()
	for _, other := range d.arriving {
		needed += other.remaining.Load()
	}
	usable, err := d.usableSpace(d.dir)
	if err != nil {
		return err
	}
	if needed >= usable { // even an empty recording needs some space
		return protocol.NoSpace
	}
	if d.fileStates[a.ID()] == nil {
		fits := d.makeRoomForFileState()
		if !fits {
			return protocol.NoSpace
		}
	}
	if a.file, err = osfile.OpenIn(d.root, partPath(a.Recording), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o640); err != nil {
		return err
	}
	if err := a.file.Truncate(int64(a.offset)); err != nil {
		return errors.Join(err, a.file.Close())
	}
	return nil
}

// makeRoomForFileState reports whether one more file state fits. When the table is full, it first
// forgets the recordings that have been deleted.
func (d *depot) makeRoomForFileState() bool {
	if len(d.fileStates)+len(d.arriving) < protocol.MaxRecordings {
		return true
	}
	for id, h := range d.fileStates {
		if !d.isOnDisk(h.fileState) && d.arriving[id] == nil {
			d.fileStateDir.forget(h.fileState)
			delete(d.fileStates, id)
			delete(d.paths, strings.ToLower(h.Path))
		}
	}
	return len(d.fileStates)+len(d.arriving) < protocol.MaxRecordings
}

func (d *depot) dropOldParts(producer string) {
	entries, _ := fs.ReadDir(d.root.FS(), partsDir) // if the folder cannot be read, nothing is removed
	var idle []fs.FileInfo
	for _, e := range entries {
		if info, err := e.Info(); err == nil && strings.HasPrefix(e.Name(), producer+"@") && !d.isArriving(e.Name()) {
			idle = append(idle, info)
		}
	}
	slices.SortFunc(idle, func(a, b fs.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })
	for _, info := range idle[min(len(idle), maxParts-1):] {
		_ = d.root.Remove(path.Join(partsDir, info.Name())) // if this fails, the next call tries again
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

func (a *receiver) Offset() uint64 { return a.offset }

func (a *receiver) Write(b []byte) (n int, err error) {
	if len(b) == 0 {
		return 0, nil
	}
	n, err = a.file.Write(b)
	a.remaining.Add(-uint64(n))
	a.unsynced += n
	if err == nil && a.unsynced >= syncEvery {
		err = a.checkpoint()
		a.unsynced = 0
	}
	if err != nil {
		a.depot.mu.Lock()
		defer a.depot.mu.Unlock()
		return n, a.depot.fail(err)
	}
	return n, nil
}

// checkpoint syncs the file. It returns NoSpace if something else has used up the disk since the
// transfer began.
func (a *receiver) checkpoint() error {
	if usable, err := a.depot.usableSpace(a.depot.dir); err == nil && usable < min(a.remaining.Load(), syncEvery) {
		return protocol.NoSpace
	}
	return a.file.Sync()
}

func (a *receiver) Close() {
	_ = a.file.Close() // Commit checks the content, so an error here does not matter
	a.depot.mu.Lock()
	defer a.depot.mu.Unlock()
	delete(a.depot.arriving, a.ID())
}

// Commit implements protocol.Receiver. It checks the content by reading it back from the disk,
// because the producer may delete the only other copy afterwards.
func (a *receiver) Commit() error {
	d := a.depot
	d.mu.Lock()
	h := d.fileStates[a.ID()]
	checked := a.alreadyStored && time.Since(h.checkedAt) < checkValidity
	d.mu.Unlock()
	if checked {
		return nil
	}
	syncErr := a.file.Sync()
	osfile.DropCache(a.file)
	sum, size, readErr := hashFile(d.daemonCtx, a.file)
	if d.daemonCtx.Err() != nil {
		return protocol.Busy
	}
	intact := readErr == nil && sum == a.SHA256 && size == a.Size
	installed, err := a.finishCommit(h, intact, syncErr)
	if installed != nil {
		d.log.Info("recording stored", "file", installed.Path, "size", installed.Size)
	}
	return err
}

// finishCommit acts on the result of the check. If it has moved a partial file into place,
// it returns that recording, even together with an error.
func (a *receiver) finishCommit(h *storedRecording, intact bool, syncErr error) (installed *storedRecording, err error) {
	d := a.depot
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case syncErr != nil:
		err = syncErr
	case !intact:
		return nil, a.discard(h)
	case a.alreadyStored:
		err = d.markVerified(h)
	default:
		installed, err = a.install(h)
		if err == nil {
			err = d.markVerified(installed)
		}
	}
	if err != nil {
		return installed, d.fail(err)
	}
	d.updateStatus(nil)
	return installed, nil
}
