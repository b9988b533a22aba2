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
	maxUnfinished, maxUnfinishedEach = 32, 8 // in all, and from one source
	// maxRecords includes the offered files that have ended, which are kept to answer
	// their source and to drop late copies of their portions.
	maxRecords = 256
	// A file is forgotten when nothing has come for it in expiry, or in offerExpiry if it
	// is unfinished and its source should be polling.
	expiry, offerExpiry = 5 * time.Minute, 2 * silencePatience
	sweepInterval       = 10 * time.Second
)

// An inbox puts files together.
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
	if left, _ := os.ReadDir(f.scratch()); len(left) > 0 { // if it cannot be read, make says why
		if err := os.RemoveAll(f.scratch()); err != nil {
			return nil, err
		}
	}
	return &inbox{folder: f, counters: counters, files: map[fileKey]*incoming{}}, f.make()
}

// close follows the end of all other calls.
func (in *inbox) close() {
	for _, f := range in.files {
		in.forget(f)
	}
}

func (in *inbox) forget(f *incoming) {
	delete(in.files, f.fileKey)
	if f.draft != nil {
		in.counters.Add("files_abandoned", 1)
		discard(f.draft)
	}
}

func (in *inbox) sweep(ctx context.Context) error {
	for wake.Sleep(ctx, sweepInterval) {
		in.expire()
	}
	return nil
}

func (in *inbox) expire() {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, f := range in.files {
		idle := time.Since(f.touched)
		if f.state != stateSaving && idle > expiry || f.state == stateReceiving && f.offer != nil && idle > offerExpiry {
			in.forget(f)
		}
	}
}

// offered returns the file to report on, or nil while an earlier one with its counter is
// being saved.
func (in *inbox) offered(source netip.Addr, o offer) *incoming {
	in.mu.Lock()
	defer in.mu.Unlock()
	key := fileKey{source, o.counter}
	switch f := in.files[key]; {
	case f != nil && f.offer != nil && *f.offer == o:
		f.touched = time.Now()
		return f
	case f != nil && f.state == stateSaving:
		return nil
	}
	return in.begin(&incoming{fileKey: key, length: o.length, offer: &o, report: report{id: o.id}})
}

// begin puts a file in the place of any with its key. It may be refused at once.
func (in *inbox) begin(f *incoming) *incoming {
	if old := in.files[f.fileKey]; old != nil {
		in.forget(old)
	}
	err := in.makeRoom(f)
	if err == nil {
		f.draft, err = in.draft()
	}
	in.files[f.fileKey], f.touched = f, time.Now()
	if err != nil {
		in.fail(f, err)
	}
	return f
}

func (in *inbox) makeRoom(f *incoming) error {
	var oldest *incoming
	all, same, bytes, unwritten := 1, 1, f.length, f.length
	for _, other := range in.files {
		if other.draft == nil {
			if oldest == nil || other.touched.Before(oldest.touched) {
				oldest = other
			}
			continue
		}
		all, bytes, unwritten = all+1, bytes+other.length, unwritten+other.length-other.bytes
		if other.source == f.source {
			same++
		}
	}
	if len(in.files) >= maxRecords {
		in.forget(oldest)
	}
	if all > maxUnfinished || same > maxUnfinishedEach {
		return errors.New("it has too many unfinished files")
	}
	return in.admit(all, uint64(bytes), uint64(unwritten))
}

func (in *inbox) fail(f *incoming, why error) {
	if errors.Is(why, errDamaged) {
		in.counters.Add("files_damaged", 1)
		in.end(f, stateDamaged, "")
	} else {
		in.counters.Add("files_refused", 1)
		in.end(f, stateRefused, why.Error())
	}
}

// end keeps nothing of a file without an offer, as only its counter could tell it from
// the next.
func (in *inbox) end(f *incoming, s state, text string) {
	f.end(s, text)
	if f.offer == nil {
		delete(in.files, f.fileKey)
	}
}

// put takes a portion. It returns the file if that has changed, and whether the caller
// must now save it.
func (in *inbox) put(h header, payload []byte) (_ *incoming, complete bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	key, number, length := fileKey{h.source, h.counter}, int(h.number), int64(h.length)
	f := in.files[key]
	if f == nil || f.length != length && (f.draft == nil || f.offer == nil && f.state == stateReceiving) {
		f = in.begin(&incoming{fileKey: key, length: length})
		if f.draft == nil {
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
	f.touched = time.Now()
	if f.complete() {
		f.state = stateSaving
	}
	return f, f.state == stateSaving
}

func (in *inbox) save(ctx context.Context, f *incoming) {
	name, err := "", f.finish(ctx)
	in.mu.Lock()
	defer in.mu.Unlock()
	if err == nil {
		name, err = in.publish(f.draft.Name(), f.source)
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
