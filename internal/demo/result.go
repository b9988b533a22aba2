package demo

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"broadside/internal/repo"
	"broadside/internal/status"
	"broadside/internal/text"
)

const maxRows = 8

// A Result is what moved, as car B's node counted it.
type Result struct {
	files     []row
	contacts  []leg
	bytes     uint64 // in the files
	duplicate uint64
	skipped   []repo.Skip
}

type row struct {
	name        string
	size, fromA uint64
}

type leg struct {
	car string
	status.Contact
}

// result takes the files as B listed them between the two contacts.
func (d *demo) result(halfway []status.File) *Result {
	report := d.b.Report()
	r := &Result{duplicate: report.Bytes.Duplicate, skipped: d.cargo.skipped}
	fromA := map[string]uint64{}
	for _, f := range halfway {
		if fromA[f.Provider+"/"+f.Name] = f.Size; f.Incoming != nil {
			fromA[f.Provider+"/"+f.Name] = f.Incoming.Received
		}
	}
	for _, f := range report.Files() {
		name := f.Provider + "/" + f.Name
		r.files = append(r.files, row{name, f.Size, fromA[name]})
		r.bytes += f.Size
	}
	for _, car := range []car{d.a, d.c} {
		sum := leg{car: car.name}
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
	fmt.Fprintln(t, "FILE\tSIZE\tFROM A\tFROM C")
	for _, f := range r.rows() {
		fmt.Fprintf(t, "%s\t%s\t%s\t%s\n", text.Safe(f.name), text.Bytes(f.size), share(f.fromA), share(f.size-f.fromA))
	}
	_ = t.Flush() // a Builder takes everything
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
	_, err := io.WriteString(w, b.String())
	return err
}

// rows returns all the files if they are few, and else the largest and one row
// for the rest.
func (r *Result) rows() []row {
	if len(r.files) <= maxRows {
		return r.files
	}
	rows := slices.SortedStableFunc(slices.Values(r.files), func(a, b row) int { return cmp.Compare(b.size, a.size) })
	rest := row{name: fmt.Sprintf("%d more files", len(rows)-maxRows+1)}
	for _, f := range rows[maxRows-1:] {
		rest.size += f.size
		rest.fromA += f.fromA
	}
	return append(rows[:maxRows-1], rest)
}

func share(bytes uint64) string {
	if bytes == 0 {
		return "-"
	}
	return text.Bytes(bytes)
}
