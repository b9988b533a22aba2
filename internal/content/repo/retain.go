package repo

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"time"

	"broadside/certs"
)

const (
	// maxSilence is how long after the last publish a clock is still believed.
	maxSilence = 366 * 24 * time.Hour
	// maxSkew is how far the clocks of two machines may differ unremarked.
	maxSkew = 24 * time.Hour
)

// A fate is what becomes of a blob. Of several mentions, the highest counts.
type fate int

const (
	expired fate = iota
	inGrace
	postdated
	recent // among the last Keep of its file
	current
)

// sortOut decides on each blob on disk, and returns the history that is to remain.
func (r *repository) sortOut(h history, sizes map[certs.BlobID]uint64, opts TrimOptions) (history, TrimReport, error) {
	fates := map[certs.BlobID]fate{}
	for _, c := range r.files {
		for _, id := range blobIDs(&c.Certificate) {
			fates[id] = current
		}
	}
	last := r.lastPublished()
	h = complete(h, sizes, fates, opts.Now)
	newer := map[string]int{}
	for _, s := range slices.Backward(h) {
		f := s.byAge(opts)
		if c := r.files[s.name]; s.version > 0 && !s.encoding && c != nil && !c.Withdrawn && c.Blob().ID() != s.blob {
			newer[s.name]++
			if newer[s.name] <= opts.Keep {
				f = recent
			}
		}
		fates[s.blob] = max(fates[s.blob], f)
	}
	report := newTrimReport(r.record.Name, h, sizes, fates, opts)
	if opts.Grace > 0 && len(report.Dropped)+report.InGrace+report.Postdated > 0 {
		if err := checkClock(opts.Now, last); err != nil {
			return nil, TrimReport{}, err
		}
	}
	return slices.DeleteFunc(h, func(s superseded) bool { return fates[s.blob] == expired }), report, nil
}

// complete returns a history of just the blobs on disk. One that is neither
// current nor listed, or has no date, counts from now: a file's own time is that
// of its publication or of the last copy, and says nothing.
func complete(h history, sizes map[certs.BlobID]uint64, fates map[certs.BlobID]fate, now time.Time) (all history) {
	unlisted := maps.Clone(sizes)
	for _, s := range h {
		if _, onDisk := sizes[s.blob]; onDisk {
			all = append(all, s)
			delete(unlisted, s.blob)
		}
	}
	for _, id := range slices.SortedFunc(maps.Keys(unlisted), func(a, b certs.BlobID) int { return bytes.Compare(a[:], b[:]) }) {
		if fates[id] != current {
			all = append(all, superseded{blob: id})
		}
	}
	for i, s := range all {
		if s.since.IsZero() && now.Year() >= firstYear {
			all[i].since = now
		}
	}
	return all
}

func (s superseded) byAge(opts TrimOptions) fate {
	switch age := opts.Now.Sub(s.since); {
	case opts.Grace == 0:
		return expired
	case age < -maxSkew:
		return postdated
	case age < opts.Grace, s.since.IsZero():
		return inGrace
	}
	return expired
}

// checkClock refuses a clock that was never set, or has leapt ahead.
func checkClock(now, lastPublished time.Time) error {
	if now.Year() >= firstYear && (lastPublished.Year() < firstYear || now.Sub(lastPublished) <= maxSilence) {
		return nil
	}
	return fmt.Errorf("this machine's clock says %s, and the last publish was on %s, so the grace period cannot be told\n"+
		"Set the clock. If it is right, use --grace 0, which reads none", now.UTC().Format(time.DateOnly), lastPublished.UTC().Format(time.DateOnly))
}
