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
	Current       int    `json:"current"`   // files of which the device already has this version
	Older         int    `json:"older"`     // files of which the device has a newer version
	NotSubscribed int    `json:"not_subscribed"`
	Bytes         uint64 `json:"bytes"` // bytes of blobs that were read and verified
	// BadEncodings counts the encodings that were missing or damaged. They do not make a file fail.
	BadEncodings int `json:"bad_encodings"`

	// These lists have the repository's providers, grouped by the status of their records.
	Trusted   []string `json:"trusted,omitempty"`
	Untrusted []string `json:"untrusted,omitempty"`
	Revoked   []string `json:"revoked,omitempty"`

	Failed   int       `json:"failed"`
	Failures []Failure `json:"failures,omitempty"` // only the first maxFailures are listed
}

// A Failure is something wanted that could not be imported.
type Failure struct {
	Provider string `json:"provider"`
	Name     string `json:"name"` // empty for the provider's manifest or catalogue
	Cause    string `json:"cause"`
}

// countAsFile returns 1 for a certificate that a user would think of as a file. It returns 0 for a
// catalogue or a withdrawal.
func countAsFile(c *certs.Certificate) int {
	if c.IsCatalogue() || c.Withdrawn {
		return 0
	}
	return 1
}

// A trustStatus says whether this device trusts a provider's record.
type trustStatus int

const (
	trusted trustStatus = iota
	untrusted
	revoked
)

func (r *Report) addProvider(provider string, s trustStatus) {
	names := [...]*[]string{trusted: &r.Trusted, untrusted: &r.Untrusted, revoked: &r.Revoked}[s]
	*names = append(*names, provider)
}

func (r *Report) fail(provider, name string, err error) {
	r.Failed++
	if len(r.Failures) < maxFailures {
		r.Failures = append(r.Failures, Failure{Provider: provider, Name: name, Cause: strings.ReplaceAll(errorText(err), "\n", ". ")})
	}
}

// Err returns nil if the import succeeded, which means that the repository had a provider under a
// trusted CA and nothing failed. Otherwise the error lists each failure on its own line.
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
			"If it is the right repository, add the line in its CA's ca.pub to 'trust' in the configuration", joinNames(r.Untrusted))
	}
	return errors.New("the repository has no providers: publish to it first")
}

// Print writes a summary. It does not list the failures, which Err does.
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
		fmt.Fprintf(&b, "Not under a trusted CA: %s\n", joinNames(r.Untrusted))
	}
	if len(r.Revoked) > 0 {
		fmt.Fprintf(&b, "Revoked: %s\n", joinNames(r.Revoked))
	}
	if r.NotSubscribed > 0 && r.Installed+r.Current+r.Withdrawn+r.Older+r.Failed == 0 {
		fmt.Fprintf(&b, "No subscription matches a file here. Each starts with a provider: %s\n", joinNames(r.Trusted))
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func joinNames(providers []string) string { return text.Safe(strings.Join(providers, ", ")) }
