package repo

import (
	"fmt"
	"io"
	"strings"

	"broadside/certs"
	"broadside/internal/base/text"
)

// A TrimReport says what Trim did, or would do, with one provider's old blobs.
type TrimReport struct {
	Provider  string
	DryRun    bool
	Dropped   []Dropped
	Recent    int // versions kept because of TrimOptions.Keep
	InGrace   int // versions kept because they are within the grace period
	Postdated int // versions kept because they are dated later than this machine's clock
}

// A Dropped is a blob that was removed.
type Dropped struct {
	Blob     string // the blob's path in the repository
	Name     string // the name of a file that the blob was a version of
	Version  uint32 // 0 if the version is not known
	Bytes    uint64
	Encoding bool // the blob is a patch or the compressed form of that version
}

func newTrimReport(provider string, h history, sizes map[certs.BlobID]uint64, retentions map[certs.BlobID]retention, opts TrimOptions) TrimReport {
	r := TrimReport{Provider: provider, DryRun: opts.DryRun}
	counted := map[certs.BlobID]bool{}
	for _, s := range h {
		if counted[s.blob] {
			continue
		}
		counted[s.blob] = true
		if s.encoding && retentions[s.blob] != expired {
			continue // the report counts versions, not their encodings
		}
		switch retentions[s.blob] {
		case expired:
			r.Dropped = append(r.Dropped, Dropped{BlobName(provider, s.blob), s.name, s.version, sizes[s.blob], s.encoding})
		case inGrace:
			r.InGrace++
		case postdated:
			r.Postdated++
		case recent:
			r.Recent++
		}
	}
	return r
}

// Print writes a line for each blob that was dropped, and a summary.
func (r TrimReport) Print(w io.Writer) error {
	var b strings.Builder
	verb := "dropped"
	freed := uint64(0)
	versions := len(r.Dropped)
	if r.DryRun {
		verb = "would drop"
	}
	for _, d := range r.Dropped {
		freed += d.Bytes
		if d.Version == 0 {
			fmt.Fprintf(&b, "%s %s (of no known version, %s)\n", verb, d.Blob, text.Bytes(d.Bytes))
		} else if d.Encoding {
			versions--
			fmt.Fprintf(&b, "%s %s (an encoding of version %d, %s)\n", verb, describe(d.Name), d.Version, text.Bytes(d.Bytes))
		} else {
			fmt.Fprintf(&b, "%s %s (version %d, %s)\n", verb, describe(d.Name), d.Version, text.Bytes(d.Bytes))
		}
	}
	fmt.Fprintf(&b, "%s: %s %s (%s); %d within the grace period, %d kept by --keep\n",
		r.Provider, verb, text.Count(versions, "old version"), text.Bytes(freed), r.InGrace, r.Recent)
	if r.Postdated > 0 {
		fmt.Fprintf(&b, "%s: kept %d dated in the future. Check this machine's clock and the publisher's; --grace 0 reads neither\n", r.Provider, r.Postdated)
	}
	_, err := io.WriteString(w, b.String())
	return err
}
