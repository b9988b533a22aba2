package erra

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"sync"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/mode"
)

const (
	maxUnfinished          = 32
	maxUnfinishedPerSource = 8
	// maxRecords limits the files that the inbox remembers. That includes offered files that have
	// ended. They are remembered in order to answer their source and to drop late copies of their
	// portions.
	maxRecords = 256
	// A file is forgotten when nothing has arrived for it for the time expiry. An unfinished file
	// that was offered is forgotten sooner, after offerExpiry, because its source should be
	// repeating the offer.
	expiry, offerExpiry = 5 * time.Minute, 2 * silenceTimeout
	expiryInterval      = 10 * time.Second
)

// An inbox assembles files from their portions.
type inbox struct {
	folder
	counters *mode.Counters

	mu    sync.Mutex
	files map[fileKey]*incoming
}

func openInbox(f folder, counters *mode.Counters) (*inbox, error) {
	if _, err := loadIndexes(f.indexFile()); err != nil {
		return nil, err
	}
	if left, _ := os.ReadDir(f.tempDir()); len(left) > 0 { // if the folder cannot be read, createDirs reports why
		if err := os.RemoveAll(f.tempDir()); err != nil {
			return nil, err
		}
	}
	return &inbox{folder: f, counters: counters, files: map[fileKey]*incoming{}}, f.createDirs()
}

// close discards the unfinished files. Call it only after all other calls have returned.
func (in *inbox) close() {
	for _, f := range in.files {
		in.forget(f)
	}
}

func (in *inbox) forget(f *incoming) {
	delete(in.files, f.fileKey)
	if f.tempFile != nil {
		in.counters.Add("files_abandoned", 1)
		removeTempFile(f.tempFile)
	}
}

func (in *inbox) expireLoop(ctx context.Context) error {
	for wake.Sleep(ctx, expiryInterval) {
		in.expire()
	}
	return nil
}

func (in *inbox) expire() {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, f := range in.files {
		idle := time.Since(f.lastActive)
		if f.state != stateSaving && idle > expiry || f.state == stateReceiving && f.offer != nil && idle > offerExpiry {
			in.forget(f)
		}
	}
}

// handleOffer returns the file to send a report about. It returns nil while an earlier file with
// the same counter is being saved.
func (in *inbox) handleOffer(source netip.Addr, o offer) *incoming {
	in.mu.Lock()
	defer in.mu.Unlock()
	key := fileKey{source, o.counter}
	switch f := in.files[key]; {
	case f != nil && f.offer != nil && *f.offer == o:
		f.lastActive = time.Now()
		return f
	case f != nil && f.state == stateSaving:
		return nil
	}
	return in.begin(&incoming{fileKey: key, length: o.length, offer: &o, report: report{id: o.id}})
}

// begin adds a file, replacing any file with the same key. If there is no room, the file is marked
// as refused at once.
func (in *inbox) begin(f *incoming) *incoming {
	if old := in.files[f.fileKey]; old != nil {
		in.forget(old)
	}
	err := in.makeRoom(f)
	if err == nil {
		f.tempFile, err = in.createTempFile()
	}
	in.files[f.fileKey] = f
	f.lastActive = time.Now()
	if err != nil {
		in.fail(f, err)
	}
	return f
}

func (in *inbox) makeRoom(f *incoming) error {
	var oldest *incoming
	unfinished, fromSameSource := 1, 1
	bytes, unwritten := f.length, f.length
	for _, other := range in.files {
		if other.tempFile == nil {
			if oldest == nil || other.lastActive.Before(oldest.lastActive) {
				oldest = other
			}
			continue
		}
		unfinished++
		bytes += other.length
		unwritten += other.length - other.bytes
		if other.source == f.source {
			fromSameSource++
		}
	}
	if len(in.files) >= maxRecords {
		in.forget(oldest)
	}
	if unfinished > maxUnfinished || fromSameSource > maxUnfinishedPerSource {
		return errors.New("it has too many unfinished files")
	}
	return in.checkSpace(unfinished, uint64(bytes), uint64(unwritten))
}

func (in *inbox) fail(f *incoming, cause error) {
	if errors.Is(cause, errDamaged) {
		in.counters.Add("files_damaged", 1)
		in.end(f, stateDamaged, "")
	} else {
		in.counters.Add("files_refused", 1)
		in.end(f, stateRefused, cause.Error())
	}
}

// end gives a file its final state. A file without an offer is forgotten at once, because nothing
// but its counter could tell it from the next file.
func (in *inbox) end(f *incoming, s state, text string) {
	f.end(s, text)
	if f.offer == nil {
		delete(in.files, f.fileKey)
	}
}

// putPortion stores a portion. It returns the file if the file has changed, and reports whether the
// caller must now save it.
func (in *inbox) putPortion(h header, payload []byte) (_ *incoming, complete bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	key := fileKey{h.source, h.counter}
	number := int(h.number)
	length := int64(h.length)
	f := in.files[key]
	if f == nil || f.length != length && (f.tempFile == nil || f.offer == nil && f.state == stateReceiving) {
		f = in.begin(&incoming{fileKey: key, length: length})
		if f.tempFile == nil {
			return nil, false
		}
	}
	switch {
	case f.state != stateReceiving || f.held.has(number) && len(payload) <= int(f.sizes[number]):
		in.counters.Add("dropped_duplicate", 1)
		return nil, false
	case f.length != length || !f.fits(number, int64(len(payload))):
		in.counters.Add("dropped_misfit", 1)
		return nil, false
	}
	if err := f.write(number, payload); err != nil {
		in.fail(f, err)
		return f, false
	}
	in.counters.Add("portions_received", 1)
	f.lastActive = time.Now()
	if f.complete() {
		f.state = stateSaving
	}
	return f, f.state == stateSaving
}

func (in *inbox) save(ctx context.Context, f *incoming) {
	var name string
	err := f.finish(ctx)
	in.mu.Lock()
	defer in.mu.Unlock()
	if err == nil {
		name, err = in.publish(f.tempFile.Name(), f.source)
	}
	if err != nil {
		in.fail(f, err)
		return
	}
	in.counters.Add("files_received", 1)
	in.end(f, stateSaved, name)
}

func (in *inbox) report(f *incoming) report {
	in.mu.Lock()
	defer in.mu.Unlock()
	return f.report
}
