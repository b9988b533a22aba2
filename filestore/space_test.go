package filestore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/test/must"
)

func (d *device) wantSpace(used int, unfit ...string) {
	d.t.Helper()
	space := d.Space()
	var names []string
	for _, c := range space.Unfit {
		names = append(names, c.Name)
	}
	if space.Used != uint64(used) || !slices.Equal(names, unfit) {
		d.t.Fatalf("%d bytes used and no room for %q, want %d and %q", space.Used, names, used, unfit)
	}
}

func under(folder string) func(_, name string) bool {
	return func(_, name string) bool { return strings.HasPrefix(name, folder) }
}

func TestQuotaRefusesAndKeepsWhatIsWanted(t *testing.T) {
	d := newDevice(t)
	d.SetLimits(Limits{Quota: 1000, Wanted: under("")})
	a, b, fits := file("a", 1, randomContent(1, 600)), file("b", 1, randomContent(2, 401)), file("c", 1, randomContent(3, 400))
	d.install(a)
	d.wantRefused(b, ErrNoRoom)
	d.wantRefused(file("a", 2, randomContent(4, 500)), ErrNoRoom)
	d.wantSpace(600, "b", "a")
	d.install(fits, file("", 1, "a\nb\nc\n"), signedBy(key1, "a", 3, a.content), withdrawal("c", 2))
	d.wantSpace(600, "b")

	d.SetLimits(Limits{Quota: 1001})
	d.wantSpace(600)
	d.install(b)
	d.reopen().wantSpace(1001)
}

func TestFilesUnderWayCountInFull(t *testing.T) {
	d := newDevice(t)
	d.SetLimits(Limits{Quota: uint64(large + 100)})
	v := file("map", 1, randomContent(1, large))
	first := d.receivePartly(v, 1)
	d.begin(v).Close() // a second writer takes no more room
	d.wantRefused(file("b", 1, randomContent(2, 101)), ErrNoRoom)
	first.Close()
	d.install(file("b", 1, randomContent(2, 101)))
	d.wantRefused(v, ErrNoRoom)
	d.wantSpace(block+101, "map")
}

func TestReserveKeepsTheDiskFree(t *testing.T) {
	d := newDevice(t)
	d.SetLimits(Limits{Reserve: d.Space().Free + 1e12})
	d.wantRefused(file("a", 1, "x"), ErrNoRoom)
	d.wantSpace(0, "a")
	if d.Space().OverQuota {
		t.Error("the quota is blamed")
	}
	d.install(file("", 1, "a\n"), file("empty", 1, ""))
}

func TestUnwantedFilesAreEvictedOnlyIfThatIsEnough(t *testing.T) {
	d := newDevice(t)
	big, small, kept := file("uk/big", 1, randomContent(1, 500)), file("uk/small", 1, randomContent(2, 100)), file("fr/a", 1, randomContent(3, 300))
	d.install(big, small, kept)
	d.SetLimits(Limits{Quota: 1000, Wanted: under("fr/")})
	d.wantRefused(file("fr/huge", 1, randomContent(4, 701)), ErrNoRoom)
	d.wantFiles(big, small, kept)
	next := file("fr/b", 1, randomContent(5, 550))
	d.install(next)
	d.reopen().wantFiles(small, kept, next)
}

func TestInterruptedFileIsEvictedOnlyForOneWithLessLeft(t *testing.T) {
	d := newDevice(t)
	d.SetLimits(Limits{Quota: 14 * block})
	stale := file("stale", 1, randomContent(1, 12*block))
	d.receivePartly(stale, 5).Close()
	d.wantRefused(file("longer", 1, randomContent(2, 10*block)), ErrNoRoom)
	d.wantBlocks(stale, 5)

	first := file("first", 1, randomContent(3, 4*block))
	second := file("second", 1, randomContent(4, 6*block))
	d.install(first, second)
	d.wantFiles(first, second)
	d.wantIncomingAndTrees(0, 0)
}

func TestInterruptedVersionIsEvictedOnlyForANewerOne(t *testing.T) {
	d := newDevice(t)
	d.SetLimits(Limits{Quota: 20 * block})
	d.install(file("map", 1, randomContent(1, 10*block)))
	second := file("map", 2, randomContent(2, 10*block))
	d.receivePartly(second, 5).Close()
	d.receivePartly(file("map", 3, randomContent(3, 10*block)), 1).Close()
	d.wantRefused(second, ErrNoRoom)
}

func TestDamagedCopyKeepsItsRoomForItsRepair(t *testing.T) {
	d, a := newDevice(t), file("a", 1, randomContent(1, 900))
	d.install(a)
	must.NoError(t, os.WriteFile(d.path("files/maps/a"), []byte(randomContent(9, 900)), 0o644))
	wantError(t, d.verify(t.Context(), &a.Certificate), certs.ErrAltered)
	d = d.reopen()
	d.SetLimits(Limits{Quota: 1000})
	d.wantRefused(file("b", 1, randomContent(2, 900)), ErrNoRoom)
	d.install(a)
	d.wantFiles(a)
	d.wantSpace(900, "b")
}

func TestRemovalUnderAReaderIsNoDamage(t *testing.T) {
	d := newDevice(t)
	for i := range uint32(5) {
		v, stopped := file("map", i+1, randomContent(byte(i), large)), make(chan error)
		d.install(v)
		go func() {
			_, err := d.Read(&v.Certificate, nil, 0, 2)
			stopped <- err
			for err == nil {
				_, err = d.Read(&v.Certificate, nil, 0, 2)
			}
			stopped <- err
		}()
		must.NoError(t, <-stopped)
		freed := must.Get(d.Remove(under("")))
		wantError(t, <-stopped, ErrNotHeld)
		if freed.Files != 1 || d.File(v.FileID()).Damaged {
			t.Fatalf("freed %+v, leaving %+v", freed, d.File(v.FileID()))
		}
	}
}

func TestRemoveFreesFilesAndKeepsTheirVersions(t *testing.T) {
	d := newDevice(t)
	gone, kept := file("uk/deep/map", 2, randomContent(1, large)), file("fr/a", 1, "a")
	d.install(gone, kept, withdrawal("uk/old", 5))
	arriving := d.receivePartly(file("uk/next", 1, randomContent(2, large)), 2)
	d.commit()
	if freed := must.Get(d.Remove(under("uk/"))); freed != (Freed{Files: 1, Bytes: uint64(large + 2*block)}) {
		t.Errorf("freed %+v", freed)
	}
	_, err := arriving.Result()
	wantError(t, err, ErrRemoved)
	_, err = os.Stat(d.path("files/maps/uk"))
	wantError(t, err, os.ErrNotExist)
	d.wantIncomingAndTrees(0, 0)

	d = d.crash()
	d.wantFiles(kept)
	d.wantSpace(1)
	d.wantRefused(file("uk/deep/map", 1, "older"), ErrOlder)
	d.wantRefused(file("uk/old", 4, "withdrawn"), ErrOlder)
	d.install(gone)
	d.wantFiles(gone, kept)
}

func TestWatchSeesWhatAReaderWould(t *testing.T) {
	d := newDevice(t)
	var seen []string
	d.Watch(func(c *certs.Certificate, present bool) {
		info, err := os.Stat(d.path(filePath(c)))
		if present != (err == nil && !info.IsDir()) {
			t.Errorf("%s was reported too early: %v", c.Name, err)
		}
		seen = append(seen, fmt.Sprint(c.Name, " ", c.Version, " ", present))
	})
	d.install(file("", 1, "a\n"), file("a", 1, "one"), file("a", 2, "one"), file("a", 3, "two"),
		withdrawal("a", 4), withdrawal("never", 1), file("b", 1, ""), file("b/c", 2, "c"))
	must.Get(d.Remove(under("")))
	if want := []string{"a 1 true", "a 3 true", "a 4 false", "b 1 true", "b 1 false", "b/c 2 true", "b/c 2 false"}; !slices.Equal(seen, want) {
		t.Errorf("saw %q, want %q", seen, want)
	}
}

func TestVerify(t *testing.T) {
	for _, size := range []int{0, 10, large} {
		v := file("a", 1, randomContent(1, size))
		for name, damage := range map[string]func(path string) error{
			"removed": os.Remove,
			"longer":  func(path string) error { return os.WriteFile(path, []byte(v.content+"x"), 0o644) },
			"replaced": func(path string) error {
				return errors.Join(os.Remove(path), os.WriteFile(path, []byte(v.content[:max(size, 1)-1]+"x"), 0o644))
			},
		} {
			d, read := newDevice(t), uint64(0)
			d.install(v)
			must.NoError(t, d.Mend(t.Context(), &v.Certificate, func(bytes uint64) { read += bytes }))
			must.NoError(t, damage(d.path("files/maps/a")))
			err := d.verify(t.Context(), &v.Certificate)
			if read != v.Size || !errors.Is(err, certs.ErrAltered) || d.File(v.FileID()).Whole {
				t.Errorf("%d bytes, %s: read %d, then %v", size, name, read, err)
			}
		}
	}
}

func TestVerifyStopsWhenAsked(t *testing.T) {
	d, v := newDevice(t), file("a", 1, randomContent(1, large))
	d.install(v)
	ctx, stop := context.WithCancel(t.Context())
	wantError(t, d.Mend(ctx, &v.Certificate, func(uint64) { stop() }), context.Canceled)
	d.wantFiles(v)
}

func TestRecordsComeBackWithTheirCA(t *testing.T) {
	d, other := newDevice(t), must.Get(certs.NewCA(seededRandom(9))).Authority()
	must.Get(d.AddProvider(key2.Provider())) // not committed
	must.NoError(t, d.SetAuthorities(other))
	d.wantRefused(signedBy(key2, "a", 1, "x"), certs.ErrUntrusted)
	must.NoError(t, d.SetAuthorities(other, testCA.Authority()))
	d.wantRefused(file("a", 1, "x"), certs.ErrRetired)
	d.install(signedBy(key2, "a", 1, "x"))
}

func TestNumberOfFilesIsBounded(t *testing.T) {
	d, next := newDevice(t), file("c", 1, "c")
	d.install(file("a", 1, "a"), file("uk/b", 1, "b"))
	d.filesInFolder[providerPath{}] += maxFiles - 2
	d.wantRefused(next, ErrNoRoom)
	if space := d.Space(); !space.TooMany || len(space.Unfit) != 1 {
		t.Errorf("%+v", space)
	}
	d.install(file("a", 2, "an update"), withdrawal("d", 2))
	d.SetLimits(Limits{Wanted: func(_, name string) bool { return name != "uk/b" }})
	d.install(next)
	d.wantFiles(file("a", 2, "an update"), next)
	d.wantRefused(file("e", 1, "e"), ErrNoRoom)
}
