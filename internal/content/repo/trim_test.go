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

// day returns midnight n days after a date that is late enough for the clock to be trusted.
func day(n int) time.Time { return time.Date(firstYear, 6, 1+n, 0, 0, 0, 0, time.UTC) }

func (pub *testPublisher) change(at time.Time, name, content string) {
	pub.write(name, content)
	pub.publish(Options{Now: at})
}

// trim returns what was dropped, as "NAME vVERSION".
func (pub *testPublisher) trim(opts TrimOptions) (dropped []string) {
	for _, r := range must.Get(Trim(pub.t.Context(), pub.repo, nil, opts)) {
		for _, blob := range r.Dropped {
			dropped = append(dropped, fmt.Sprintf("%s v%d", blob.Name, blob.Version))
			must.Equal(pub.t, blob.Blob+" exists", exists(filepath.Join(pub.repo, blob.Blob)), opts.DryRun)
		}
	}
	return dropped
}

func (pub *testPublisher) expectTrim(now time.Time, want ...string) {
	pub.t.Helper()
	must.Equal(pub.t, "dropped on "+now.Format(time.DateOnly), pub.trim(TrimOptions{Grace: week, Now: now}), want)
}

func TestGraceCountsFromTheNextVersion(t *testing.T) {
	pub := newTestPublisher(t)
	pub.change(day(0), "a", "1")
	pub.change(day(100), "a", "2")
	pub.change(day(103), "a", "3")
	copied := t.TempDir() // copying resets every modification time
	must.Do(os.CopyFS(copied, os.DirFS(pub.repo)))
	pub.repo = copied
	before := snapshot(pub.repo)
	pub.expectTrim(day(106))
	must.Equal(t, "dry run", pub.trim(TrimOptions{Grace: week, Now: day(107), DryRun: true}), []string{"a v1"})
	must.Equal(t, "repository", snapshot(pub.repo), before)
	pub.expectTrim(day(107), "a v1")
	pub.expectTrim(day(110), "a v2")
	pub.expect("a v3")
	must.Equal(t, "history", must.Get(pub.open().loadHistory()) == nil, true)
}

func TestTrimOfDuplicateAndRestoredContent(t *testing.T) {
	pub := newTestPublisher(t)
	pub.write("b", "duplicate")
	pub.change(day(0), "a", "duplicate")
	pub.change(day(1), "a", "other")
	pub.expectTrim(day(20))
	pub.change(day(21), "b", "new")
	pub.expectTrim(day(22))
	pub.change(day(23), "a", "duplicate")
	pub.change(day(40), "a", "last")
	pub.expectTrim(day(41), "a v2")
	pub.expectTrim(day(47), "b v1")
	pub.expect("a v4", "b v2")
}

func TestKeepHoldsEarlierVersionsOfLiveFiles(t *testing.T) {
	pub := newTestPublisher(t, "gone")
	for i := range 4 {
		pub.change(day(i), "a \"я\"", fmt.Sprint("content ", i+1))
	}
	pub.remove("gone")
	pub.publish(Options{Now: day(5), Prune: true, Priority: new(uint8(1))}) // a new version of the same content
	must.Equal(t, "dropped", pub.trim(TrimOptions{Keep: 2}), []string{"a \"я\" v1", "gone v1"})
	// The history must have enough information to read the kept versions, because making a patch
	// needs that.
	var kept []string
	for _, s := range must.Get(pub.open().loadHistory()) {
		c := *pub.open().files[s.name]
		c.Size, c.SHA256, c.Root = s.size, s.sum, s.root
		kept = append(kept, fmt.Sprintf("v%d %s", s.version, pub.content(&c)))
	}
	must.Equal(t, "kept", kept, []string{"v2 content 2", "v3 content 3"})
}

func TestPublishersWrongClockDropsNothingEarly(t *testing.T) {
	for _, wrong := range []time.Time{time.Unix(0, 0), day(-100)} {
		pub := newTestPublisher(t)
		pub.change(day(0), "a", "1")
		pub.change(wrong, "a", "2")
		pub.expectTrim(day(50))
		pub.expectTrim(day(56))
		pub.expectTrim(day(57), "a v1")
	}
	pub := newTestPublisher(t)
	pub.change(day(0), "a", "1")
	pub.change(day(5000), "a", "2")
	must.Equal(t, "postdated", must.Get(Trim(t.Context(), pub.repo, nil, TrimOptions{Grace: week, Now: day(50)}))[0].Postdated, 1)
	must.Equal(t, "with no grace", pub.trim(TrimOptions{Now: day(50)}), []string{"a v1"})
}

func TestTrimRefusesAnImplausibleClock(t *testing.T) {
	pub := newTestPublisher(t)
	pub.change(day(0), "a", "1")
	pub.change(day(1), "a", "2")
	before := snapshot(pub.repo)
	for _, wrong := range []time.Time{time.Unix(0, 0), day(400)} {
		_, err := Trim(t.Context(), pub.repo, nil, TrimOptions{Grace: week, Now: wrong})
		must.ErrorContains(t, err, "clock says "+wrong.UTC().Format(time.DateOnly), "--grace 0")
	}
	pub.expectTrim(day(-50))
	must.Equal(t, "repository", snapshot(pub.repo), before)
}

func TestUnlistedBlobsGetAGracePeriodAndOtherFilesStay(t *testing.T) {
	pub := newTestPublisher(t)
	pub.change(day(0), "a", "1")
	pub.change(day(1), "a", "2")
	must.Do(os.WriteFile(filepath.Join(pub.repo, historyName("maps")), []byte("\x00\x00 rubbish"), 0o644))
	notes := filepath.Join(filepath.Dir(pub.blobPath("a")), "notes.bin")
	must.Do(os.WriteFile(notes, nil, 0o644))
	pub.expectTrim(day(50))
	pub.expectTrim(day(57), " v0")
	must.Equal(t, "the unrelated file exists", exists(notes), true)
	pub.expect("a v2")
}

func TestTrimLeavesAloneWhatItCannotRead(t *testing.T) {
	pub := newTestPublisher(t, "a", "b")
	fuel := must.Get(Issue(pub.ca, "fuel", filepath.Join(t.TempDir(), "key")))
	for _, content := range []string{"1", "2"} {
		pub.change(day(0), "a", content)
		must.Get(Publish(t.Context(), pub.repo, pub.folder, fuel, Options{}))
	}
	manifest := filepath.Join(pub.repo, ManifestName("fuel"))
	must.Do(os.Truncate(manifest, must.Get(os.Stat(manifest)).Size()-20))
	before := snapshot(filepath.Dir(manifest))
	reports, err := Trim(t.Context(), pub.repo, nil, TrimOptions{})
	must.ErrorContains(t, err, "fuel: ", "cut short")
	must.Equal(t, "fuel's files", snapshot(filepath.Dir(manifest)), before)
	must.Equal(t, "dropped of maps", len(reports[0].Dropped), 1)

	must.Do(os.WriteFile(filepath.Join(pub.repo, historyName("maps")), []byte("broadside history 2\n"), 0o644))
	_, err = Trim(t.Context(), pub.repo, []string{"maps"}, TrimOptions{})
	must.ErrorContains(t, err, "later release")
}

func TestTrimWaitsForTheLock(t *testing.T) {
	pub := newTestPublisher(t)
	pub.change(day(0), "a", "1")
	pub.change(day(1), "a", "2")
	before := snapshot(pub.repo)
	defer must.Get(durable.Lock(t.Context(), filepath.Join(pub.repo, lockName), durable.Public, nil)).Close()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := Trim(ctx, pub.repo, nil, TrimOptions{Waiting: cancel})
	must.ErrorContains(t, err, "lock")
	must.Equal(t, "repository", snapshot(pub.repo), before)
}

func TestEachManifestHasALaterModTime(t *testing.T) {
	pub := newTestPublisher(t)
	var last time.Time
	for i := range 3 {
		pub.change(day(0), "a", fmt.Sprint(i))
		now := must.Get(os.Stat(filepath.Join(pub.repo, ManifestName("maps")))).ModTime()
		must.Equal(t, "later by at least ModTimeResolution", now.Sub(last) >= ModTimeResolution, true)
		last = now
	}
}

func FuzzHistory(f *testing.F) {
	f.Add(header(kindHistory) + supersededBlob{since: day(0), name: "a b", version: 1}.String() + "\n" + supersededBlob{}.String())
	f.Fuzz(func(t *testing.T, text string) {
		h, _ := readHistory(strings.NewReader(text))
		var out bytes.Buffer
		for _, s := range h {
			fmt.Fprintln(&out, s)
		}
		again, _ := readHistory(&out)
		if len(text) < 10_000 && !slices.EqualFunc(h, again, func(a, b supersededBlob) bool { return a.blob == b.blob && a.name == b.name && a.content == b.content }) {
			t.Errorf("%v came back as %v", h, again)
		}
	})
}
