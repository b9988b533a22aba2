package filestore

import (
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"broadside/certs"
	"broadside/internal/test/must"
)

// makeImmutable keeps a folder's entries from changing, even for root, until undo is
// called.
func makeImmutable(t *testing.T, dir string) (undo func()) {
	const immutable = 0x10
	set := func(on bool) error { return os.Chmod(dir, map[bool]os.FileMode{true: 0o555, false: 0o755}[on]) }
	if os.Geteuid() == 0 {
		f := must.Get(os.Open(dir))
		t.Cleanup(func() { _ = f.Close() })
		flags, _ := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS) // if this fails, setting the flags fails too
		set = func(on bool) error {
			return unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, int(flags)|map[bool]int{true: immutable}[on])
		}
	}
	if err := set(true); err != nil {
		t.Skipf("a folder cannot be made immutable here: %v", err)
	}
	undo = func() { must.NoError(t, set(false)) }
	t.Cleanup(undo)
	return undo
}

func TestFailedMoveLeavesTheOldVersionAndIsTriedAgain(t *testing.T) {
	for _, restart := range []bool{false, true} {
		t.Run(fmt.Sprint("restart ", restart), func(t *testing.T) {
			d, old, v := newDevice(t), file("a", 1, "old"), file("a", 2, randomContent(1, large))
			d.install(old)
			allowChanges := makeImmutable(t, d.path("files/maps"))
			d.receive(v).Close()
			if outcomes := d.commit(); len(outcomes) != 1 || outcomes[0].Err == nil {
				t.Fatalf("the outcomes are %v", outcomes)
			}
			d.commit()
			if restart {
				d = d.reopen()
			}
			found := d.scrubFor(3 * time.Second)
			if len(found) != 1 || hashFiles(d.path(dirFiles))["maps/a"] != old.SHA256 {
				t.Fatalf("the old version has gone, or the scrub has said %v", found)
			}
			allowChanges()
			var seen []bool
			d.Watch(func(_ *certs.Certificate, present bool) { seen = append(seen, present) })
			d.scrubFor(3 * time.Second)
			d = d.reopen()
			d.wantFiles(v)
			d.wantIncomingAndTrees(0, 1)
			if fmt.Sprint(seen) != "[true]" {
				t.Errorf("the watcher saw %v", seen)
			}
		})
	}
}
