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
	// maxTimeSincePublish is the furthest that the clock may be ahead of the last publish and still
	// be trusted.
	maxTimeSincePublish = 366 * 24 * time.Hour
	// maxClockSkew is how far the clocks of two machines may differ without a warning.
	maxClockSkew = 24 * time.Hour
)

// A retention says whether Trim keeps a blob, and why. If the history lists a blob several times,
// the highest value applies.
type retention int

const (
	expired   retention = iota // not needed any more, so Trim removes it
	inGrace                    // still within the grace period
	postdated                  // dated later than this machine's clock
	recent                     // one of the last TrimOptions.Keep earlier versions of its file
	current                    // part of a current version
)

// planTrim decides which blobs on disk to keep. It returns the history that remains, and a report
// that lists the blobs to remove.
func (r *repository) planTrim(h history, sizes map[certs.BlobID]uint64, opts TrimOptions) (history, TrimReport, error) {
	retentions := map[certs.BlobID]retention{}
	for _, c := range r.files {
		for _, id := range blobIDs(&c.Certificate) {
			retentions[id] = current
		}
	}
	last := r.lastPublished()
	h = historyOfBlobsOnDisk(h, sizes, retentions, opts.Now)
	newer := map[string]int{}
	for _, s := range slices.Backward(h) {
		keep := s.retentionByAge(opts)
		if c := r.files[s.name]; s.version > 0 && !s.encoding && c != nil && !c.Withdrawn && c.Blob().ID() != s.blob {
			newer[s.name]++
			if newer[s.name] <= opts.Keep {
				keep = recent
			}
		}
		retentions[s.blob] = max(retentions[s.blob], keep)
	}
	report := newTrimReport(r.record.Name, h, sizes, retentions, opts)
	if opts.Grace > 0 && len(report.Dropped)+report.InGrace+report.Postdated > 0 {
		if err := checkClock(opts.Now, last); err != nil {
			return nil, TrimReport{}, err
		}
	}
	return slices.DeleteFunc(h, func(s supersededBlob) bool { return retentions[s.blob] == expired }), report, nil
}

// historyOfBlobsOnDisk returns a history that lists only blobs that are on disk. A blob that is
// neither current nor listed in h is added with the date now, and an entry without a date also gets
// that date. The blob's modification time is of no use here, because it is the time when the blob
// was published or last copied.
func historyOfBlobsOnDisk(h history, sizes map[certs.BlobID]uint64, retentions map[certs.BlobID]retention, now time.Time) (all history) {
	unlisted := maps.Clone(sizes)
	for _, s := range h {
		if _, onDisk := sizes[s.blob]; onDisk {
			all = append(all, s)
			delete(unlisted, s.blob)
		}
	}
	for _, id := range slices.SortedFunc(maps.Keys(unlisted), func(a, b certs.BlobID) int { return bytes.Compare(a[:], b[:]) }) {
		if retentions[id] != current {
			all = append(all, supersededBlob{blob: id})
		}
	}
	for i, s := range all {
		if s.since.IsZero() && now.Year() >= firstYear {
			all[i].since = now
		}
	}
	return all
}

func (s supersededBlob) retentionByAge(opts TrimOptions) retention {
	switch age := opts.Now.Sub(s.since); {
	case opts.Grace == 0:
		return expired
	case age < -maxClockSkew:
		return postdated
	case age < opts.Grace, s.since.IsZero():
		return inGrace
	}
	return expired
}

// checkClock returns an error if the clock was never set or has jumped far ahead.
func checkClock(now, lastPublished time.Time) error {
	if now.Year() >= firstYear && (lastPublished.Year() < firstYear || now.Sub(lastPublished) <= maxTimeSincePublish) {
		return nil
	}
	return fmt.Errorf("this machine's clock says %s, and the last publish was on %s, so the grace period cannot be told\n"+
		"Set the clock. If it is right, use --grace 0, which reads none", now.UTC().Format(time.DateOnly), lastPublished.UTC().Format(time.DateOnly))
}
