package importer

import (
	"errors"
	"fmt"
	"io"
	"path"
	"strings"

	"broadside/certs"
	"broadside/internal/base/text"
)

const maxFailures = 200

// A Report says what an import did. Catalogues do not count as files.
type Report struct {
	Installed     int    `json:"installed"`
	Withdrawn     int    `json:"withdrawn"` // files removed from the device
	Current       int    `json:"current"`   // the device has this version already
	Older         int    `json:"older"`     // the device has a newer one
	NotSubscribed int    `json:"not_subscribed"`
	Bytes         uint64 `json:"bytes"` // of blobs, read and verified
	// BadEncodings were missing or damaged, which fails no file.
	BadEncodings int `json:"bad_encodings"`

	// The repository's providers, by what their records say.
	Trusted   []string `json:"trusted,omitempty"`
	Untrusted []string `json:"untrusted,omitempty"`
	Revoked   []string `json:"revoked,omitempty"`

	Failed   int       `json:"failed"`
	Failures []Failure `json:"failures,omitempty"` // the first maxFailures of them
}

// A Failure is something wanted that could not be imported.
type Failure struct {
	Provider string `json:"provider"`
	Name     string `json:"name"` // empty for the provider's manifest or catalogue
	Cause    string `json:"cause"`
}

// visible returns 1 for what a user thinks of as a file, and otherwise 0.
func visible(c *certs.Certificate) int {
	if c.IsCatalogue() || c.Withdrawn {
		return 0
	}
	return 1
}

// A standing is what a provider's record means to this device.
type standing int

const (
	trusted standing = iota
	untrusted
	revoked
)

func (r *Report) list(provider string, s standing) {
	names := [...]*[]string{trusted: &r.Trusted, untrusted: &r.Untrusted, revoked: &r.Revoked}[s]
	*names = append(*names, provider)
}

func (r *Report) fail(provider, name string, err error) {
	r.Failed++
	if len(r.Failures) < maxFailures {
		r.Failures = append(r.Failures, Failure{Provider: provider, Name: name, Cause: strings.ReplaceAll(clip(err), "\n", ". ")})
	}
}

// Err returns nil if the import was a success: the repository had a provider
// under a trusted CA, and nothing failed. It names each failure on a line.
func (r Report) Err() error {
	switch {
	case r.Failed > 0:
		var b strings.Builder
		fmt.Fprintf(&b, "%s could not be imported:", text.Count(r.Failed, "item"))
		for _, f := range r.Failures {
			fmt.Fprintf(&b, "\n  %s: %s", text.Safe(path.Join(f.Provider, f.Name)), text.Safe(f.Cause))
		}
		if more := r.Failed - len(r.Failures); more > 0 {
			fmt.Fprintf(&b, "\n  and %d more", more)
		}
		return errors.New(b.String())
	case len(r.Trusted)+len(r.Revoked) > 0:
		return nil
	case len(r.Untrusted) > 0:
		return fmt.Errorf("no provider in the repository is under a CA that this device trusts: it has %s\n"+
			"If it is the right repository, add the line in its CA's ca.pub to 'trust' in the configuration", list(r.Untrusted))
	}
	return errors.New("the repository has no providers: publish to it first")
}

// Print writes a summary. The failures are named by Err.
func (r Report) Print(w io.Writer) error {
	var b strings.Builder
	fmt.Fprintf(&b, "%d installed (%s), %d already current", r.Installed, text.Bytes(r.Bytes), r.Current)
	note := func(n int, what string) {
		if n > 0 {
			fmt.Fprintf(&b, ", %d %s", n, what)
		}
	}
	note(r.Withdrawn, "withdrawn")
	note(r.Older, "older than this device's")
	note(r.NotSubscribed, "not subscribed")
	note(r.Failed, "failed")
	b.WriteByte('\n')
	if r.BadEncodings > 0 {
		fmt.Fprintf(&b, "Passed over %s that could not be read; copy the repository again, or publish again\n", text.Count(r.BadEncodings, "encoding"))
	}
	if len(r.Untrusted) > 0 {
		fmt.Fprintf(&b, "Not under a trusted CA: %s\n", list(r.Untrusted))
	}
	if len(r.Revoked) > 0 {
		fmt.Fprintf(&b, "Revoked: %s\n", list(r.Revoked))
	}
	if r.NotSubscribed > 0 && r.Installed+r.Current+r.Withdrawn+r.Older+r.Failed == 0 {
		fmt.Fprintf(&b, "No subscription matches a file here. Each starts with a provider: %s\n", list(r.Trusted))
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func list(providers []string) string { return text.Safe(strings.Join(providers, ", ")) }
