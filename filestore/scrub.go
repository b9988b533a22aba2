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

// The scrub takes one step each second.
const (
	scrubBytesPerStep   = 256 << 10 // for the pass that hashes all content
	changedBytesPerStep = 4 << 20   // for files that have changed
	// minReadCost is the least number of bytes that a read counts as, to allow for the
	// cost of opening the file.
	minReadCost = 16 << 10
	// While content is being sent or received, only one step in busySteps does any work.
	// The scrub does not pause completely, because the transfers may never end.
	busySteps = 30
	// passSteps is the least number of steps from the start of one pass to the start of
	// the next.
	passSteps = 6 * 3600
	// retrySteps is the number of steps to wait after a repair has failed.
	retrySteps = 60
)

// scrubState is what the rest of the store records for Scrub and for repairs.
type scrubState struct {
	repairMu     sync.Mutex  // held during a repair; locked before Store.commitMu
	recentlyUsed atomic.Bool // a file has been read or begun since the last step

	// Store.mu guards the fields below.
	damaged    map[certs.FileID]struct{}
	unrepaired map[certs.FileID]struct{} // the damaged files that may still be in the files folder
	recent     []recentFile              // the most recently changed files at Open, latest first
	statFailed []*entry                  // the files for which the stat check failed at Open
}

// noteDamaged adds a file to the sets of damaged files, or removes it if delta is -1.
func (state *scrubState) noteDamaged(id certs.FileID, delta int) {
	if state.damaged == nil {
		state.damaged, state.unrepaired = map[certs.FileID]struct{}{}, map[certs.FileID]struct{}{}
	}
	state.damaged[id], state.unrepaired[id] = struct{}{}, struct{}{}
	if delta < 0 {
		delete(state.damaged, id)
		delete(state.unrepaired, id)
	}
}

// Scrub searches for damage until ctx ends. It repairs what it finds as Mend does, and
// calls report for each finding. It must have returned before Close is called.
//
// It checks the size and change time of 100 files a second, and hashes any file that has
// changed. It also hashes all content at 256 KiB/s. That starts at a random place, so many
// short runs cover the whole store without saving any state. Scrub slows down while files
// are read or received, and writes nothing unless it finds damage.
func (s *Store) Scrub(ctx context.Context, report func(error)) {
	sc := &scrubber{Store: s, report: report}
	sc.queueChecksFromOpen()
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

// A scrubber is the state of one call of Scrub.
type scrubber struct {
	*Store
	report func(error)

	steps     int64 // how many steps have been taken
	nextPass  int64 // the earliest step at which a new pass may begin
	nextRetry int64 // the earliest step at which repairs are tried again

	statQueue    []*entry  // the entries that are left in this pass of stat checks
	changedFiles []hashJob // the files that may have changed, smallest first
	hashQueue    []*entry  // the entries that are left in this pass of hashing
	hashJobs     []hashJob // the blobs of the entry that the pass has reached
	byteBudget   int64     // the bytes that the pass may still read in this step
	buf          []byte
}

// A hashJob is the progress of hashing one blob.
type hashJob struct {
	storedCopy
	encoding *partial // the encoding to hash, or nil for the installed file
	blob     certs.Blob
	next     uint32 // the first block that has not been hashed
}

func (sc *scrubber) step(ctx context.Context) {
	sc.steps++
	busy := sc.pollBusy()
	if busy && sc.steps%busySteps != 0 {
		return
	}
	sc.repairKnownDamage(ctx)
	sc.statCheckNext(ctx)
	for left := int64(changedBytesPerStep); left > 0 && len(sc.changedFiles) > 0 && ctx.Err() == nil; {
		left -= sc.hashNext(ctx, &sc.changedFiles)
	}
	// Bytes that the last step read beyond its budget are taken from this one.
	sc.byteBudget = min(sc.byteBudget, 0) + scrubBytesPerStep
	for sc.byteBudget > 0 && ctx.Err() == nil {
		sc.refillHashJobs()
		if len(sc.hashJobs) == 0 {
			break
		}
		sc.byteBudget -= sc.hashNext(ctx, &sc.hashJobs)
	}
}

// pollBusy reports whether a transfer is in progress, or a file has been read or begun
// since the last call.
func (s *Store) pollBusy() bool {
	used := s.scrub.recentlyUsed.Swap(false)
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.quotaPartials {
		used = used || p.users > 0
	}
	return used
}

func (s *Store) allEntries() []*entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.AppendSeq(make([]*entry, 0, len(s.entries)+1), maps.Values(s.entries))
}

// repairKnownDamage repairs the files that were marked as damaged elsewhere, such as by
// Read, and retries the repairs that failed.
func (sc *scrubber) repairKnownDamage(ctx context.Context) {
	if sc.steps < sc.nextRetry {
		return
	}
	sc.mu.Lock()
	ids := slices.Collect(maps.Keys(sc.scrub.unrepaired))
	sc.mu.Unlock()
	for _, id := range ids {
		if stored, ok := sc.damagedCopy(id); ok && ctx.Err() == nil {
			_, err := sc.repair(ctx, stored)
			if err != nil && ctx.Err() == nil {
				sc.nextRetry = sc.steps + retrySteps
				sc.report(fmt.Errorf("stored file %s is damaged: %w", filePath(stored.cert), err))
			}
		}
	}
}

// repairAndReport marks a copy as damaged, tries to repair it, and reports the result.
func (sc *scrubber) repairAndReport(ctx context.Context, stored storedCopy, cause error) {
	err := sc.markDamagedAndRepair(ctx, stored, cause)
	switch {
	case err == nil:
		sc.report(fmt.Errorf("stored file %s was intact when read again, or its hash tree has been rebuilt: %w", filePath(stored.cert), cause))
	case !errors.Is(err, ErrNotHeld):
		sc.report(err)
	}
}

// hashNext hashes the next blocks of the first job in a queue, and removes the job when it
// ends. It returns the number of bytes to subtract from the budget.
func (sc *scrubber) hashNext(ctx context.Context, queue *[]hashJob) int64 {
	job := &(*queue)[0]
	layout := certs.NewLayout(job.blob.Size)
	first := max(job.next, layout.Nodes())
	job.next = readEnd(&layout, first)
	var err error
	if job.encoding != nil {
		sc.buf, _, err = sc.readPart(Part{job.encoding.file, job.blob}, sc.buf, first, job.next)
		if isDamage(err) {
			sc.report(err)
		}
	} else {
		sc.buf, err = sc.disk.readVerified(job.storedCopy, sc.buf, first, job.next)
		if isDamage(err) {
			sc.repairAndReport(ctx, job.storedCopy, err)
		}
	}
	size := layout.Offset(job.next) - layout.Offset(first)
	if err != nil || job.next == layout.Blocks() {
		*queue = (*queue)[1:]
	}
	return max(size, minReadCost)
}

// refillHashJobs fills hashJobs from the next entry if it is empty, and begins a new pass
// if one is due. hashJobs stays empty if the pass is over.
func (sc *scrubber) refillHashJobs() {
	if len(sc.hashJobs)+len(sc.hashQueue) == 0 && sc.steps >= sc.nextPass {
		sc.beginPass()
	}
	for len(sc.hashJobs) == 0 && len(sc.hashQueue) > 0 {
		sc.hashJobs = sc.hashJobsOf(sc.hashQueue[0], 0)
		sc.hashQueue = sc.hashQueue[1:]
	}
}

// beginPass starts a pass at a random place, chosen so that every byte is equally likely
// to come first. The pass ends with the file in which it began, to cover the start of
// that file.
func (sc *scrubber) beginPass() {
	all := sc.allEntries()
	if len(all) == 0 {
		return
	}
	first, total := 0, uint64(0)
	for i, e := range all {
		for _, job := range sc.hashJobsOf(e, 0) {
			size := max(job.blob.Size, minReadCost)
			total += size
			if rand.Uint64N(total) < size {
				first = i
			}
		}
	}
	sc.nextPass = sc.steps + passSteps
	sc.hashJobs = sc.hashJobsOf(all[first], rand.Float64())
	sc.hashQueue = slices.Concat(all[first+1:], all[:first+1])
}

// hashJobsOf returns a job for each of the entry's encodings and for its file. Each job
// skips the given fraction at the start of its blob.
func (sc *scrubber) hashJobsOf(e *entry, skipFraction float64) (all []hashJob) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	for _, p := range e.partials {
		if p.bytes > 0 && p.form != certs.Plain { // a plain partial is rechecked before it is installed
			all = append(all, hashJob{encoding: p, blob: p.blob})
		}
	}
	if e.hasFile() {
		all = append(all, hashJob{storedCopy: e.storedCopy(), blob: e.held.Blob()})
	}
	for i, job := range all {
		layout := certs.NewLayout(job.blob.Size)
		all[i].next = uint32(skipFraction * float64(layout.Blocks()))
	}
	return all
}
