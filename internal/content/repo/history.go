package repo

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"broadside/certs"
	"broadside/internal/base/durable"
)

const (
	// maxHistory is the most entries that a provider's history keeps. Older entries are dropped.
	// Trim then treats their blobs like any other blob that the history does not list.
	maxHistory = 500_000
	// firstYear is the year of the first release. An earlier date means that the clock was never
	// set.
	firstYear = 2026
	// unknownTime is written in the history in place of a time that is not known.
	unknownTime = "-"
)

// A supersededBlob is an entry in the history: a blob that is no longer part of a current version.
type supersededBlob struct {
	since time.Time // when it was superseded; zero if the clock could not be trusted
	blob  certs.BlobID

	// These fields describe the version that the blob belonged to. The version is 0 for a blob that
	// Trim found on disk and that the history did not list.
	name               string
	keySerial, version uint32
	content
	encoding bool // the blob is an encoding of that version; keySerial and content are not set
}

// A history is one provider's superseded blobs, oldest first. It is not signed.
type history []supersededBlob

func historyName(provider string) string { return providerPrefix + provider + "/history.txt" }

func (s supersededBlob) String() string {
	line := unknownTime
	if !s.since.IsZero() {
		line = s.since.UTC().Format(time.RFC3339)
	}
	line += " " + s.blob.String()
	if s.version == 0 {
		return line
	} else if s.encoding {
		return fmt.Sprintf("%s encoding %d %q", line, s.version, s.name)
	}
	return fmt.Sprintf("%s %d %d %d %x %x %q", line, s.keySerial, s.version, s.size, s.sum, s.root, s.name)
}

func parseSuperseded(line string) (s supersededBlob, ok bool) {
	var since string
	var blob, sum, root []byte
	fields, _ := fmt.Sscanf(line, "%s %x %d %d %d %x %x %q", &since, &blob, &s.keySerial, &s.version, &s.size, &sum, &root, &s.name)
	s.since, _ = time.Parse(time.RFC3339, since) // an invalid time leaves since zero, which means unknown
	if len(blob) != len(s.blob) {
		return s, false
	}
	s.blob = certs.BlobID(blob)
	if fields == 2 {
		if _, err := fmt.Sscanf(line, "%s %x encoding %d %q", &since, &blob, &s.version, &s.name); err == nil && s.version > 0 {
			s.encoding = true
			return s, true
		}
	}
	if fields < 8 || s.version == 0 || len(sum) != sha256.Size || len(root) != len(s.root) {
		return supersededBlob{since: s.since, blob: s.blob}, true
	}
	s.sum, s.root = [sha256.Size]byte(sum), certs.Hash(root)
	return s, true
}

// readHistory skips damaged lines. That is safe, because a blob that the history does not list is
// only kept longer.
func readHistory(r io.Reader) (h history, _ error) {
	lines := bufio.NewScanner(r)
	for first := true; lines.Scan(); first = false {
		if first {
			if err := checkHeader(lines.Text(), kindHistory); errors.Is(err, certs.ErrFormat) {
				return nil, err
			}
		}
		if s, ok := parseSuperseded(strings.TrimSpace(lines.Text())); ok {
			h = append(h, s)
		}
		if len(h) == 2*maxHistory {
			h = slices.Delete(h, 0, maxHistory)
		}
	}
	if err := lines.Err(); !errors.Is(err, bufio.ErrTooLong) {
		return h, err
	}
	// A line was too long, so the rest of the file is lost. The lost lines could have later dates
	// for the blobs that were read, so none of the history is used.
	return nil, nil
}

// contents returns the earlier contents of each file, newest first.
func (h history) contents() map[string][]content {
	all := map[string][]content{}
	for _, s := range slices.Backward(h) {
		if s.version > 0 && !s.encoding {
			all[s.name] = append(all[s.name], s.content)
		}
	}
	return all
}

// loadHistory returns the provider's history. It caches the result until saveHistory is called.
func (r *repository) loadHistory() (history, error) {
	if r.history != nil {
		return r.history, nil
	}
	f, err := os.Open(r.path(historyName(r.record.Name)))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	h, err := readHistory(f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.Name(), err)
	}
	r.history = h
	return h, nil
}

func (r *repository) saveHistory(h history) error {
	r.history = nil
	return durable.Replace(r.path(historyName(r.record.Name)), durable.Public, func(w io.Writer) error {
		out := bufio.NewWriterSize(w, copySize) // it remembers the first error, and Flush returns it
		_, _ = out.WriteString(header(kindHistory))
		for _, s := range h[max(0, len(h)-maxHistory):] {
			fmt.Fprintln(out, s)
		}
		return out.Flush()
	})
}

// lastPublished returns the latest time in the manifest.
func (r *repository) lastPublished() time.Time {
	var last int64
	for _, c := range r.files {
		last = max(last, c.Published)
	}
	return time.Unix(last, 0)
}

// recordSuperseded adds the blobs that the signed certificates replace to the history. It must be
// called before the manifest is replaced. If replacing the manifest then fails, the history lists
// blobs that are still current, which does no harm. In the opposite order, a failure could leave a
// blob that was also superseded once before with that earlier date.
func (r *repository) recordSuperseded(signed []*certs.Signed, now time.Time) error {
	if now.Year() < firstYear || now.Before(r.lastPublished()) {
		now = time.Time{}
	}
	var added history
	for _, c := range signed {
		if old := r.files[c.Name]; old != nil && old.Size > 0 {
			added = append(added, supersededBy(&c.Certificate, &old.Certificate, now)...)
		}
	}
	if len(added) == 0 {
		return nil
	}
	h, err := r.loadHistory()
	if err != nil {
		return err
	}
	return r.saveHistory(append(h, added...).withoutRepeats())
}

// supersededBy returns the blobs of old that next does not have.
func supersededBy(next, old *certs.Certificate, now time.Time) (h history) {
	for f := range old.Forms() {
		s := supersededBlob{since: now, blob: old.BlobOf(f).ID(), name: old.Name, version: old.Version, encoding: f != certs.Plain}
		if !s.encoding {
			s.keySerial, s.content = old.KeySerial, contentOf(old)
		}
		if !slices.Contains(blobIDs(next), s.blob) {
			h = append(h, s)
		}
	}
	return h
}

func blobIDs(c *certs.Certificate) (ids []certs.BlobID) {
	for f := range c.Forms() {
		ids = append(ids, c.BlobOf(f).ID())
	}
	return ids
}

// withoutRepeats keeps only the last entry for each pair of file name and blob.
func (h history) withoutRepeats() (kept history) {
	type entryKey struct {
		name string
		blob certs.BlobID
	}
	seen := map[entryKey]bool{}
	for _, s := range slices.Backward(h) {
		if key := (entryKey{s.name, s.blob}); !seen[key] {
			seen[key] = true
			kept = append(kept, s)
		}
	}
	slices.Reverse(kept)
	return kept
}
