package demo

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"broadside/internal/base/text"
	"broadside/internal/content/repo"
	"broadside/internal/status"
)

const maxRows = 8

// A Result describes what was transferred, as car B's node counted it.
type Result struct {
	files     []row
	contacts  []contactTotal
	bytes     uint64 // the total size of the files
	duplicate uint64
	skipped   []repo.Skip
	change    *change
}

type row struct {
	name string
	size uint64
	// sent is the number of bytes transferred, which is less than size if the file was
	// compressed. fromA is the part of them that came from car A.
	sent, fromA uint64
}

// A contactTotal is the sum of B's contacts with one car.
type contactTotal struct {
	car string
	status.Contact
}

// result builds the Result. afterFirstContact is B's list of files between the two contacts.
func (d *demo) result(afterFirstContact []status.File) *Result {
	report := d.b.Report()
	r := &Result{duplicate: report.Bytes.Duplicate, skipped: d.payload.skipped, change: d.change}
	sent, fromA := map[string]uint64{}, map[string]uint64{}
	for _, src := range d.payload.folders {
		for _, f := range src.published {
			sent[src.provider+"/"+f.Name] = cmp.Or(f.Compressed, f.Size)
		}
	}
	for _, f := range afterFirstContact {
		name := f.Provider + "/" + f.Name
		if f.Incoming != nil {
			fromA[name] = min(f.Incoming.Received, sent[name])
		} else if f.Size > 0 {
			fromA[name] = sent[name]
		}
	}
	for _, f := range report.Files() {
		name := f.Provider + "/" + f.Name
		r.files = append(r.files, row{name, f.Size, sent[name], fromA[name]})
		r.bytes += f.Size
	}
	for _, car := range []car{d.a, d.c} {
		sum := contactTotal{car: car.name}
		for _, c := range slices.Concat(report.Peers.Recent, report.Peers.Peers) {
			if c.Address == car.Addr.String() {
				sum.Address = c.Address
				sum.DurationSeconds += c.DurationSeconds
				sum.BytesReceived += c.BytesReceived
			}
		}
		if sum.Address != "" {
			r.contacts = append(r.contacts, sum)
		}
	}
	return r
}

// Print writes a table of the files, and a summary.
func (r *Result) Print(w io.Writer) error {
	var b strings.Builder
	t := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(t, "FILE\tSIZE\tSENT\tFROM A\tFROM C")
	for _, f := range r.rows() {
		fmt.Fprintf(t, "%s\t%s\t%s\t%s\t%s\n", text.Safe(f.name), text.Bytes(f.size), text.Bytes(f.sent), bytesOrDash(f.fromA), bytesOrDash(f.sent-f.fromA))
	}
	_ = t.Flush() // Writing to a strings.Builder cannot fail.
	b.WriteByte('\n')
	for _, c := range r.contacts {
		fmt.Fprintf(&b, "From %s: %s in %.2f s", c.car, text.Bytes(c.BytesReceived), c.DurationSeconds)
		if c.DurationSeconds >= 1 {
			fmt.Fprintf(&b, " (%.1f Mbit/s)", float64(c.BytesReceived)*8/1e6/c.DurationSeconds)
		}
		b.WriteString(" on the emulated radio.\n")
	}
	fmt.Fprintf(&b, "Received twice: %s.\n", text.Bytes(r.duplicate))
	if len(r.skipped) > 0 {
		fmt.Fprintf(&b, "Not published: %s.\n", describeSkipped(r.skipped))
	}
	fmt.Fprintf(&b, "Car B has %s (%s), byte for byte the same as what was published.\n", text.Count(len(r.files), "file"), text.Bytes(r.bytes))
	if c := r.change; c != nil && len(c.hops) > 0 {
		fmt.Fprintf(&b, "\nVersion 2 of %s (%s) crossed as a patch:\n", c.path(), text.Bytes(c.size))
		for _, h := range c.hops {
			fmt.Fprintf(&b, "From %s to %s: %s sent, %s saved.\n", h.from, h.to, text.Bytes(h.received), text.Bytes(h.saved))
		}
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// rows returns a row for each file if there are at most maxRows. Otherwise it returns rows for
// the largest files, and one row that sums up the rest.
func (r *Result) rows() []row {
	if len(r.files) <= maxRows {
		return r.files
	}
	rows := slices.SortedStableFunc(slices.Values(r.files), func(a, b row) int { return cmp.Compare(b.size, a.size) })
	rest := row{name: fmt.Sprintf("%d more files", len(rows)-maxRows+1)}
	for _, f := range rows[maxRows-1:] {
		rest.size += f.size
		rest.sent += f.sent
		rest.fromA += f.fromA
	}
	return append(rows[:maxRows-1], rest)
}

func bytesOrDash(bytes uint64) string {
	if bytes == 0 {
		return "-"
	}
	return text.Bytes(bytes)
}
