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
	// maxHistory bounds a provider's history. The oldest versions are forgotten,
	// and Trim then finds their blobs as it finds any other's.
	maxHistory = 500_000
	// firstYear is that of the oldest release: an earlier date is a clock never set.
	firstYear = 2026
	unknown   = "-"
)

// A superseded is a blob that has stopped being current.
type superseded struct {
	since time.Time // zero if no clock could be believed
	blob  certs.BlobID

	// The version that it was of, and its content. The version is 0 for a blob that
	// Trim has merely found.
	name               string
	keySerial, version uint32
	content
	encoding bool // it is one of that version's encodings; keySerial and content are not set
}

// A history is one provider's superseded blobs, oldest first. It is not signed.
type history []superseded

func historyName(provider string) string { return providerPrefix + provider + "/history.txt" }

func (s superseded) String() string {
	line := unknown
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

func parseSuperseded(line string) (s superseded, ok bool) {
	var since string
	var blob, sum, root []byte
	fields, _ := fmt.Sscanf(line, "%s %x %d %d %d %x %x %q", &since, &blob, &s.keySerial, &s.version, &s.size, &sum, &root, &s.name)
	s.since, _ = time.Parse(time.RFC3339, since) // or it is unknown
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
		return superseded{since: s.since, blob: s.blob}, true
	}
	s.sum, s.root = [sha256.Size]byte(sum), certs.Hash(root)
	return s, true
}

// readHistory passes over what is damaged: a blob that it does not list is only
// kept longer.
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
	return nil, nil // the lines that are lost could have later dates for the same blobs
}

// contents returns the earlier contents of each file, from the newest on.
func (h history) contents() map[string][]content {
	all := map[string][]content{}
	for _, s := range slices.Backward(h) {
		if s.version > 0 && !s.encoding {
			all[s.name] = append(all[s.name], s.content)
		}
	}
	return all
}

// loadHistory reads the file only once.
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
		out := bufio.NewWriterSize(w, copySize) // it keeps the first error for Flush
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

// recordSuperseded comes before the manifest is replaced. If that then fails, the
// history lists blobs that are still current, which does no harm. In the other
// order, a blob that had been superseded once before would keep that early date.
func (r *repository) recordSuperseded(signed []*certs.Signed, now time.Time) error {
	if now.Year() < firstYear || now.Before(r.lastPublished()) {
		now = time.Time{}
	}
	var news history
	for _, c := range signed {
		if old := r.files[c.Name]; old != nil && old.Size > 0 {
			news = append(news, supersededBy(&c.Certificate, &old.Certificate, now)...)
		}
	}
	if len(news) == 0 {
		return nil
	}
	h, err := r.loadHistory()
	if err != nil {
		return err
	}
	return r.saveHistory(append(h, news...).withoutRepeats())
}

// supersededBy returns the blobs of old that next does not have.
func supersededBy(next, old *certs.Certificate, now time.Time) (h history) {
	for f := range old.Forms() {
		s := superseded{since: now, blob: old.BlobOf(f).ID(), name: old.Name, version: old.Version, encoding: f != certs.Plain}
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

// withoutRepeats keeps the last mention of each content of each file.
func (h history) withoutRepeats() (kept history) {
	type mention struct {
		name string
		blob certs.BlobID
	}
	seen := map[mention]bool{}
	for _, s := range slices.Backward(h) {
		if m := (mention{s.name, s.blob}); !seen[m] {
			seen[m], kept = true, append(kept, s)
		}
	}
	slices.Reverse(kept)
	return kept
}
