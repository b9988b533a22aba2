package trace

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"broadside/internal/base/text"
)

// readTexts reads each text as a file: a, b, c and so on.
func readTexts(o Options, texts ...string) (*Trace, error) {
	r, err := newReader(context.Background(), o)
	if err != nil {
		return nil, err
	}
	for i, s := range texts {
		if err := r.readStream(string(rune('a'+i)), strings.NewReader(s)); err != nil {
			return nil, err
		}
	}
	return r.finish()
}

// describe returns the trace's start, and then each vehicle's fixes. A fix is shown as its time in
// seconds and its distance from the vehicle's first fix, rounded to 10 m.
func describe(t *Trace) string {
	s := "undated"
	if !t.Start.IsZero() {
		s = t.Start.UTC().Format(time.DateTime)
	}
	for _, track := range t.Tracks {
		s += "; " + track.Name
		for _, fix := range track.Fixes {
			s += fmt.Sprintf(" %.6gs/%.0fm", fix.Time, 10*math.Round(distance(fix, track.Fixes[0])/10))
		}
	}
	return s
}

type example struct {
	name      string
	options   Options
	files     []string
	want      string // from describe
	note      string
	wantError string
}

func files(texts ...string) []string { return texts }

func checkExamples(t *testing.T, examples []example) {
	for _, e := range examples {
		t.Run(e.name, func(t *testing.T) {
			trace, err := readTexts(e.options, e.files...)
			if e.wantError != "" {
				if err == nil || !strings.Contains(err.Error(), e.wantError) || strings.Count(err.Error(), "\n") != 1 {
					t.Fatalf("got error %v, want two lines with %q", err, e.wantError)
				}
				return
			}
			if err != nil {
				t.Fatal(err)
			}
			if got := describe(trace); got != e.want {
				t.Errorf("got %s, want %s", got, e.want)
			}
			if !strings.Contains(strings.Join(trace.Notes, "\n"), e.note) {
				t.Errorf("notes %q lack %q", trace.Notes, e.note)
			}
		})
	}
}

// fuzzExamples checks that any input gives a valid trace or an error, and that all text is
// printable.
func fuzzExamples(f *testing.F, examples []example) {
	for _, e := range examples {
		f.Add(e.files[0], e.options.Columns)
	}
	f.Fuzz(func(t *testing.T, file, columns string) {
		trace, err := readTexts(Options{Columns: columns}, file)
		if err != nil {
			checkPrintable(t, strings.Split(err.Error(), "\n")...)
			return
		}
		checkPrintable(t, trace.Notes...)
		for i, track := range trace.Tracks {
			checkPrintable(t, track.Name)
			if len(track.Fixes) == 0 || i > 0 && track.Name <= trace.Tracks[i-1].Name {
				t.Fatalf("track %q is empty or out of order", track.Name)
			}
			for j, fix := range track.Fixes {
				if sum := fix.Time + float64(fix.X+fix.Y); math.IsNaN(sum) || math.IsInf(sum, 0) || fix.Time < 0 || j > 0 && fix.Time <= track.Fixes[j-1].Time {
					t.Fatalf("fix %d of %v is invalid", j, track)
				}
			}
		}
	})
}

func checkPrintable(t *testing.T, lines ...string) {
	for _, line := range lines {
		if text.Safe(line) != line {
			t.Fatalf("%q is not safe on a terminal", line)
		}
	}
}

func gzipped(s string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(s))
	_ = w.Close()
	return b.String()
}

func TestFolder(t *testing.T) {
	folder, size := t.TempDir(), 0
	for name, content := range map[string]string{
		"van.gpx.gz": gzipped(gpx(trk("", 0, "52"))),
		"bus.CSV":    "time,lat,lon\n2026-03-14T08:00:05Z,52,13\n",
		"photo.jpg":  "", ".hidden.csv": "",
	} {
		size += len(content)
		if err := os.WriteFile(filepath.Join(folder, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var progress []uint64
	trace, err := Read(t.Context(), []string{folder}, Options{Progress: func(done, total uint64) { progress = []uint64{done, total} }})
	if err != nil {
		t.Fatal(err)
	}
	if got, want := describe(trace), "2026-03-14 08:00:00; bus 5s/0m; van 0s/0m 10s/70m"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if !slices.Equal(progress, []uint64{uint64(size), uint64(size)}) || !strings.Contains(trace.Notes[0], "photo.jpg") {
		t.Errorf("progress %v of %d bytes, notes %q", progress, size, trace.Notes)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Read(ctx, []string{folder}, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled reading gave %v", err)
	}
	if _, err := Read(t.Context(), []string{filepath.Join(folder, "lost")}, Options{}); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a missing file gave %v", err)
	}
}
