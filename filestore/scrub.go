package filestore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"broadside/certs"
)

// A step is taken each second, and what follows is counted in steps.
const (
	scrubBytes   = 256 << 10
	suspectBytes = 4 << 20
	// leastRead is what opening a file counts as.
	leastRead = 16 << 10
	// One step in busySteps is taken while content moves, so that a feed that never
	// ends does not stop the scrub.
	busySteps  = 30
	roundSteps = 6 * 3600 // at least, from the start of one round to that of the next
	retrySteps = 60
)

// upkeep is what the store notes for Scrub.
type upkeep struct {
	mending sync.Mutex  // taken before committing
	used    atomic.Bool // a file has been read or begun since the last step

	// Store.mu guards these.
	damaged  map[certs.FileID]struct{}
	unmended map[certs.FileID]struct{} // those of them that may still be in view
	recent   []sighting                // the files that had changed last at Open, latest first
	unclear  []*entry                  // those that Open could not glance at
}

// noteDamaged adds a file, or with a delta of -1 takes it out.
func (u *upkeep) noteDamaged(id certs.FileID, delta int) {
	if u.damaged == nil {
		u.damaged, u.unmended = map[certs.FileID]struct{}{}, map[certs.FileID]struct{}{}
	}
	u.damaged[id], u.unmended[id] = struct{}{}, struct{}{}
	if delta < 0 {
		delete(u.damaged, id)
		delete(u.unmended, id)
	}
}

// Scrub looks for damage until ctx ends, deals with it as Mend does, and tells
// report. It has to return before Close.
//
// It looks at 100 files a second, and hashes one that has changed. Beside that it
// hashes all content at 256 KiB/s, from a random place, so that short runs add up
// with nothing to remember. It gives way to reads and arrivals, and writes nothing
// unless it finds damage.
func (s *Store) Scrub(ctx context.Context, report func(error)) {
	sc := &scrubber{Store: s, report: report}
	sc.followOpen()
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			sc.step(ctx)
		}
	}
}

type scrubber struct {
	*Store
	report func(error)

	steps, nextRound, nextRetry int64
	unseen                      []*entry // in this turn of looks
	suspects                    []reading
	unread                      []*entry  // in this round of hashing
	readings                    []reading // of the entry whose turn it is
	credit                      int64     // bytes that the round may read
	buf                         []byte
}

// A reading is how far the hashing of one blob has come.
type reading struct {
	stored
	part *partial // or nil for the file in place
	blob certs.Blob
	next uint32
}

func (sc *scrubber) step(ctx context.Context) {
	sc.steps++
	if sc.busy() && sc.steps%busySteps != 0 {
		return
	}
	sc.mendKnown(ctx)
	sc.lookFurther(ctx)
	for left := int64(suspectBytes); left > 0 && len(sc.suspects) > 0 && ctx.Err() == nil; {
		left -= sc.readOn(ctx, &sc.suspects)
	}
	for sc.credit = min(sc.credit, 0) + scrubBytes; sc.credit > 0 && ctx.Err() == nil && sc.findReading(); {
		sc.credit -= sc.readOn(ctx, &sc.readings)
	}
}

func (s *Store) busy() bool {
	used := s.upkeep.used.Swap(false)
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.arriving {
		used = used || p.users > 0
	}
	return used
}

func (s *Store) allEntries() []*entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.AppendSeq(make([]*entry, 0, len(s.entries)+1), maps.Values(s.entries))
}

// mendKnown deals with the damage that others have found.
func (sc *scrubber) mendKnown(ctx context.Context) {
	if sc.steps < sc.nextRetry {
		return
	}
	sc.mu.Lock()
	ids := slices.Collect(maps.Keys(sc.upkeep.unmended))
	sc.mu.Unlock()
	for _, id := range ids {
		if k, ok := sc.damagedCopy(id); ok && ctx.Err() == nil {
			if _, err := sc.mend(ctx, k); err != nil && ctx.Err() == nil {
				sc.nextRetry = sc.steps + retrySteps
				sc.report(fmt.Errorf("stored file %s is damaged: %w", filePath(k.cert), err))
			}
		}
	}
}

func (sc *scrubber) condemn(ctx context.Context, k stored, cause error) {
	switch err := sc.Store.condemn(ctx, k, cause); {
	case err == nil:
		sc.report(fmt.Errorf("stored file %s is sound on a second reading, or its hash tree has been made again: %w", filePath(k.cert), cause))
	case !errors.Is(err, ErrNotHeld):
		sc.report(err)
	}
}

// readOn takes the first of the readings further, and returns the bytes that this
// counts as.
func (sc *scrubber) readOn(ctx context.Context, queue *[]reading) int64 {
	r := &(*queue)[0]
	layout := certs.NewLayout(r.blob.Size)
	first := max(r.next, layout.Nodes())
	r.next = stepEnd(&layout, first)
	var err error
	if r.part != nil {
		sc.buf, _, err = sc.readPart(Part{r.part.file, r.blob}, sc.buf, first, r.next)
		if isRot(err) {
			sc.report(err)
		}
	} else if sc.buf, err = sc.disk.check(r.stored, sc.buf, first, r.next); isRot(err) {
		sc.condemn(ctx, r.stored, err)
	}
	size := layout.Offset(r.next) - layout.Offset(first)
	if err != nil || r.next == layout.Blocks() {
		*queue = (*queue)[1:]
	}
	return max(size, leastRead)
}

// findReading reports whether the round has any left.
func (sc *scrubber) findReading() bool {
	if len(sc.readings)+len(sc.unread) == 0 && sc.steps >= sc.nextRound {
		sc.beginRound()
	}
	for ; len(sc.readings) == 0 && len(sc.unread) > 0; sc.unread = sc.unread[1:] {
		sc.readings = sc.readingsOf(sc.unread[0], 0)
	}
	return len(sc.readings) > 0
}

// beginRound gives each byte the same chance to come first, and ends with the file
// in whose middle it began.
func (sc *scrubber) beginRound() {
	all, first, total := sc.allEntries(), 0, uint64(0)
	if len(all) == 0 {
		return
	}
	for i, e := range all {
		for _, r := range sc.readingsOf(e, 0) {
			size := max(r.blob.Size, leastRead)
			total += size
			if rand.Uint64N(total) < size {
				first = i
			}
		}
	}
	sc.nextRound = sc.steps + roundSteps
	sc.readings, sc.unread = sc.readingsOf(all[first], rand.Float64()), slices.Concat(all[first+1:], all[:first+1])
}

// readingsOf returns the entry's encodings and file, each less its first share.
func (sc *scrubber) readingsOf(e *entry, share float64) (all []reading) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	for _, p := range e.partials {
		if p.bytes > 0 && p.form != certs.Plain { // the others are checked before they are installed
			all = append(all, reading{part: p, blob: p.blob})
		}
	}
	if e.visible() {
		all = append(all, reading{stored: e.stored(), blob: e.held.Blob()})
	}
	for i, r := range all {
		layout := certs.NewLayout(r.blob.Size)
		all[i].next = uint32(share * float64(layout.Blocks()))
	}
	return all
}
