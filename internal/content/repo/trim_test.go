package repo

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"broadside/internal/base/durable"
	"broadside/internal/test/must"
)

const week = 7 * 24 * time.Hour

// day counts from a date on which clocks are believed.
func day(n int) time.Time { return time.Date(firstYear, 6, 1+n, 0, 0, 0, 0, time.UTC) }

func (d *desk) change(at time.Time, name, content string) {
	d.write(name, content)
	d.publish(Options{Now: at})
}

// trim returns what was dropped, as "NAME vVERSION".
func (d *desk) trim(opts TrimOptions) (dropped []string) {
	for _, r := range must.Get(Trim(d.t.Context(), d.repo, nil, opts)) {
		for _, blob := range r.Dropped {
			dropped = append(dropped, fmt.Sprintf("%s v%d", blob.Name, blob.Version))
			equal(d.t, blob.Blob+" exists", exists(filepath.Join(d.repo, blob.Blob)), opts.DryRun)
		}
	}
	return dropped
}

func (d *desk) expectTrim(now time.Time, want ...string) {
	d.t.Helper()
	equal(d.t, "dropped on "+now.Format(time.DateOnly), d.trim(TrimOptions{Grace: week, Now: now}), want)
}

func TestGraceCountsFromTheNextVersion(t *testing.T) {
	d := newDesk(t)
	d.change(day(0), "a", "1")
	d.change(day(100), "a", "2")
	d.change(day(103), "a", "3")
	copied := t.TempDir() // which resets every time
	must.Do(os.CopyFS(copied, os.DirFS(d.repo)))
	d.repo = copied
	before := snapshot(d.repo)
	d.expectTrim(day(106))
	equal(t, "dry run", d.trim(TrimOptions{Grace: week, Now: day(107), DryRun: true}), []string{"a v1"})
	equal(t, "repository", snapshot(d.repo), before)
	d.expectTrim(day(107), "a v1")
	d.expectTrim(day(110), "a v2")
	d.expect("a v3")
	equal(t, "history", must.Get(d.open().loadHistory()) == nil, true)
}

func TestSharedAndReturningContent(t *testing.T) {
	d := newDesk(t)
	d.write("b", "shared")
	d.change(day(0), "a", "shared")
	d.change(day(1), "a", "other")
	d.expectTrim(day(20))
	d.change(day(21), "b", "new")
	d.expectTrim(day(22))
	d.change(day(23), "a", "shared")
	d.change(day(40), "a", "last")
	d.expectTrim(day(41), "a v2")
	d.expectTrim(day(47), "b v1")
	d.expect("a v4", "b v2")
}

func TestKeepHoldsEarlierVersionsOfLiveFiles(t *testing.T) {
	d := newDesk(t, "gone")
	for i := range 4 {
		d.change(day(i), "a \"я\"", fmt.Sprint("content ", i+1))
	}
	d.remove("gone")
	d.publish(Options{Now: day(5), Prune: true, Priority: new(uint8(1))}) // a new version of the same content
	equal(t, "dropped", d.trim(TrimOptions{Keep: 2}), []string{"a \"я\" v1", "gone v1"})
	// The history is enough to read them, as making a patch needs.
	var kept []string
	for _, s := range must.Get(d.open().loadHistory()) {
		c := *d.open().files[s.name]
		c.Size, c.SHA256, c.Root = s.size, s.sum, s.root
		kept = append(kept, fmt.Sprintf("v%d %s", s.version, d.content(&c)))
	}
	equal(t, "kept", kept, []string{"v2 content 2", "v3 content 3"})
}

func TestPublishersWrongClockDropsNothingEarly(t *testing.T) {
	for _, wrong := range []time.Time{time.Unix(0, 0), day(-100)} {
		d := newDesk(t)
		d.change(day(0), "a", "1")
		d.change(wrong, "a", "2")
		d.expectTrim(day(50))
		d.expectTrim(day(56))
		d.expectTrim(day(57), "a v1")
	}
	d := newDesk(t)
	d.change(day(0), "a", "1")
	d.change(day(5000), "a", "2")
	equal(t, "postdated", must.Get(Trim(t.Context(), d.repo, nil, TrimOptions{Grace: week, Now: day(50)}))[0].Postdated, 1)
	equal(t, "with no grace", d.trim(TrimOptions{Now: day(50)}), []string{"a v1"})
}

func TestTrimDoubtsItsOwnClock(t *testing.T) {
	d := newDesk(t)
	d.change(day(0), "a", "1")
	d.change(day(1), "a", "2")
	before := snapshot(d.repo)
	for _, wrong := range []time.Time{time.Unix(0, 0), day(400)} {
		_, err := Trim(t.Context(), d.repo, nil, TrimOptions{Grace: week, Now: wrong})
		refused(t, err, "clock says "+wrong.UTC().Format(time.DateOnly), "--grace 0")
	}
	d.expectTrim(day(-50))
	equal(t, "repository", snapshot(d.repo), before)
}

func TestUnlistedBlobsGetTheirGraceAndStrangersStay(t *testing.T) {
	d := newDesk(t)
	d.change(day(0), "a", "1")
	d.change(day(1), "a", "2")
	must.Do(os.WriteFile(filepath.Join(d.repo, historyName("maps")), []byte("\x00\x00 rubbish"), 0o644))
	notes := filepath.Join(filepath.Dir(d.blobPath("a")), "notes.bin")
	must.Do(os.WriteFile(notes, nil, 0o644))
	d.expectTrim(day(50))
	d.expectTrim(day(57), " v0")
	equal(t, "the stranger exists", exists(notes), true)
	d.expect("a v2")
}

func TestTrimLeavesAloneWhatItCannotRead(t *testing.T) {
	d := newDesk(t, "a", "b")
	fuel := must.Get(Issue(d.ca, "fuel", filepath.Join(t.TempDir(), "key")))
	for _, content := range []string{"1", "2"} {
		d.change(day(0), "a", content)
		must.Get(Publish(t.Context(), d.repo, d.folder, fuel, Options{}))
	}
	manifest := filepath.Join(d.repo, ManifestName("fuel"))
	must.Do(os.Truncate(manifest, must.Get(os.Stat(manifest)).Size()-20))
	before := snapshot(filepath.Dir(manifest))
	reports, err := Trim(t.Context(), d.repo, nil, TrimOptions{})
	refused(t, err, "fuel: ", "cut short")
	equal(t, "fuel's files", snapshot(filepath.Dir(manifest)), before)
	equal(t, "dropped of maps", len(reports[0].Dropped), 1)

	must.Do(os.WriteFile(filepath.Join(d.repo, historyName("maps")), []byte("broadside history 2\n"), 0o644))
	_, err = Trim(t.Context(), d.repo, []string{"maps"}, TrimOptions{})
	refused(t, err, "later release")
}

func TestTrimWaitsForTheLock(t *testing.T) {
	d := newDesk(t)
	d.change(day(0), "a", "1")
	d.change(day(1), "a", "2")
	before := snapshot(d.repo)
	defer must.Get(durable.Lock(t.Context(), filepath.Join(d.repo, lockName), durable.Public, nil)).Close()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := Trim(ctx, d.repo, nil, TrimOptions{Waiting: cancel})
	refused(t, err, "lock")
	equal(t, "repository", snapshot(d.repo), before)
}

func TestManifestsNeverShareATime(t *testing.T) {
	d := newDesk(t)
	var last time.Time
	for i := range 3 {
		d.change(day(0), "a", fmt.Sprint(i))
		now := must.Get(os.Stat(filepath.Join(d.repo, ManifestName("maps")))).ModTime()
		equal(t, "later by a grain", now.Sub(last) >= TimeGrain, true)
		last = now
	}
}

func FuzzHistory(f *testing.F) {
	f.Add(header(kindHistory) + superseded{since: day(0), name: "a b", version: 1}.String() + "\n" + superseded{}.String())
	f.Fuzz(func(t *testing.T, text string) {
		h, _ := readHistory(strings.NewReader(text))
		var out bytes.Buffer
		for _, s := range h {
			fmt.Fprintln(&out, s)
		}
		again, _ := readHistory(&out)
		if len(text) < 10_000 && !slices.EqualFunc(h, again, func(a, b superseded) bool { return a.blob == b.blob && a.name == b.name && a.content == b.content }) {
			t.Errorf("%v came back as %v", h, again)
		}
	})
}
