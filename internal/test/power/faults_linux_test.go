package power

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/flash"
	"broadside/internal/test/rig/testbed"
)

const writeFailed = "store_write_failed"

// A faultTest is a receiver and a sender that are not yet in range. The receiver has not
// been started. Its card holds the old snapshot, and nothing of the card is in the kernel's
// cache. The sender has the next snapshot.
type faultTest struct {
	*world
	card             *flash.Card
	receiver, sender *testbed.Device
	old, next        snapshot
}

// The receiver has radio 0, the sender radio 1, and a blank device radio 2.
var receiverAndSender, receiverAndBlank = air.Pair{0, 1}, air.Pair{0, 2}

var oldFiles = files{"old.bin": randomBytes("old", 500_000), "old.txt": []byte("a road")}

func newFaultTest(t *testing.T, rate float64, newFiles files) *faultTest {
	t.Parallel()
	x := &faultTest{world: newWorld(t, 3, rate)}
	must.NoError(t, x.air.NoneInRange())
	next := maps.Clone(newFiles)
	maps.Copy(next, oldFiles)
	x.old, x.next = x.publish(t, oldFiles), x.publish(t, next)
	first := insert(t, x.blank)
	importSnapshot(t, x.device(t, 0, first.Dir), x.old)
	must.NoError(t, first.Remount("ro"))
	x.card = insert(t, flushed(first))
	x.receiver = x.device(t, 0, x.card.Dir)
	x.sender = x.startDevice(t, 1, tempDir(t))
	importSnapshot(t, x.sender, x.next)
	return x
}

func flushed(card *flash.Card) flash.Image {
	log := card.Log()
	return log.Cut(log.Len(), seed)
}

func (x *faultTest) start(t *testing.T) {
	t.Helper()
	must.NoError(t, x.receiver.Launch())
	awaitSnapshot(t, x.receiver, x.old)
}

func (x *faultTest) path(name string) string { return filepath.Join(storeOn(x.card.Dir), name) }

func (x *faultTest) awaitWarning(t *testing.T, code, text string) {
	t.Helper()
	await(t, x.receiver, code+" with "+text, func(s status.Status) bool {
		return slices.ContainsFunc(s.Health, func(w status.Warning) bool {
			return w.Code == code && strings.Contains(w.Message+w.Hint, text)
		})
	})
}

func (x *faultTest) expectServing(t *testing.T) {
	t.Helper()
	must.NoError(t, x.air.InRange(receiverAndBlank))
	dir := tempDir(t)
	awaitSnapshot(t, x.startDevice(t, 2, dir), x.old)
	expectVisible(t, storeOn(dir), x.old.sums)
}

// expectRecovery waits for the next snapshot, and then cuts the power, so that it checks the
// card and not the kernel's cache. The store must be complete with only its index, and also
// with only its journal.
func (x *faultTest) expectRecovery(t *testing.T) {
	t.Helper()
	awaitSnapshot(t, x.receiver, x.next)
	s := await(t, x.receiver, "the warning to go", func(s status.Status) bool {
		return !slices.ContainsFunc(s.Health, func(w status.Warning) bool { return w.Code == writeFailed || w.Code == "store_full" })
	})
	t.Logf("%d contacts, %d bytes received", s.Counters.Contacts, s.Bytes.Received)
	image := flushed(x.card)
	must.NoError(t, x.receiver.Stop(t.Context()))
	for _, lost := range []string{"journal", "index.db"} {
		dir := storeOn(mount(t, image))
		must.NoError(t, os.Remove(filepath.Join(dir, lost)))
		store, _ := openStore(t, dir, x.ca.Trust)
		expectVisible(t, dir, x.next.sums)
		for name, c := range x.next.certs {
			if f := store.File(c.FileID()); !f.Whole || f.Held.Version != c.Version {
				t.Fatalf("without %s, the store has %+v of %q", lost, f, name)
			}
			expectReadable(t, store, c)
		}
		if lost == "journal" {
			must.NoError(t, store.Rebuilt())
		}
	}
}

func TestStartOnAReadOnlyDisk(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(x *faultTest) error{
		"an intact store":   func(*faultTest) error { return nil },
		"a damaged index":   func(x *faultTest) error { return os.Truncate(x.path("index.db"), 9000) },
		"a damaged journal": func(x *faultTest) error { return os.Truncate(x.path("journal"), 100) },
	} {
		t.Run(name, func(t *testing.T) {
			x := newFaultTest(t, air.BestRate, files{"next.bin": randomBytes("next", 500_000)})
			must.NoError(t, damage(x))
			must.NoError(t, x.card.Remount("ro"))
			_, err := x.receiver.Run(t.Context(), "verify")
			must.NoError(t, err)
			x.start(t)
			x.awaitWarning(t, writeFailed, "read-only")
			x.expectServing(t)
			must.NoError(t, x.air.InRange(receiverAndSender))
			before := await(t, x.receiver, "the neighbour", func(s status.Status) bool { return s.Counters.Contacts > 1 }).Counters.FramesReceived
			s := await(t, x.receiver, "some rounds", func(s status.Status) bool { return s.Counters.FramesReceived > before+8 })
			if s.Bytes.Received > 0 {
				t.Errorf("it took %d bytes that it cannot keep", s.Bytes.Received)
			}
			must.NoError(t, x.card.Remount("rw"))
			x.expectRecovery(t)
		})
	}
}

// When ext4 cannot write its journal it turns read-only until it is mounted again.
func TestDiskThatTurnsReadOnly(t *testing.T) {
	x := newFaultTest(t, air.BestRate, files{"next.bin": randomBytes("next", 4_000_000)})
	x.start(t)
	must.NoError(t, x.air.InRange(receiverAndSender))
	await(t, x.receiver, "the transfer", func(s status.Status) bool { return s.Bytes.Received > 500_000 })
	x.card.Fail(func(op flash.Op, _ []byte) bool { return op != flash.Read })
	x.awaitWarning(t, writeFailed, "read-only file system")
	x.awaitWarning(t, writeFailed, "restart the device")
	x.expectServing(t)
	x.receiver.Kill()

	x.card = insert(t, flushed(x.card))
	x.receiver = x.startDevice(t, 0, x.card.Dir)
	must.NoError(t, x.air.InRange(receiverAndSender))
	x.expectRecovery(t)
}

// A dataMatcher recognizes a read or a write of the card by its data.
type dataMatcher func(data []byte) bool

func literal(b []byte) dataMatcher { return func(data []byte) bool { return bytes.Contains(data, b) } }

// These patterns match, in hexadecimal, the bytes before a value in bucket f.
// docs/internals/storage.md has the formats.
const (
	beforeIndexValue   = "0{14}.{2}"                        // a low slot number
	beforeJournalValue = "6608" + beforeIndexValue + ".{8}" // the bucket and key length, that slot, and the value's length
)

// fileEntry matches the entry that records a file as complete: the byte 1, a body, and the
// file's certificate.
func fileEntry(name, before string) dataMatcher {
	start := fmt.Sprintf("01%02x%x%04x%x", len(provider), provider, len(name), name)
	entry, named := regexp.MustCompile(before+"01.{16}"+start), literal([]byte(name))
	return func(data []byte) bool { return named(data) && entry.MatchString(hex.EncodeToString(data)) }
}

// After a failed sync the kernel shows data that the card does not have, and the next sync
// succeeds. So the store has to write the data again.
func TestOneFailedWriteIsTriedAgainInTheSameContact(t *testing.T) {
	t.Parallel()
	newFiles := files{"next.bin": randomBytes("next", 900_000), "next.txt": randomBytes("small", 20_000)}
	boltMagic := binary.NativeEndian.AppendUint32(nil, 0xED0CDAED)
	for name, c := range map[string]struct {
		matches dataMatcher
		skip    int // how many matching writes succeed before one fails
	}{
		"the start of a large file": {literal(newFiles["next.bin"][:32]), 0},
		"the end of a large file":   {literal(newFiles["next.bin"][899_900:]), 0},
		"a small file":              {literal(newFiles["next.txt"][:32]), 0},
		"the journal":               {fileEntry("next.bin", beforeJournalValue), 0},
		"a page of the index":       {fileEntry("next.bin", beforeIndexValue), 0},
		"the root of the index":     {literal(boltMagic), 1},
	} {
		t.Run(name, func(t *testing.T) {
			x := newFaultTest(t, 9, newFiles) // so that the large file takes more than one commit
			x.start(t)
			var seen atomic.Int32
			x.card.Fail(func(op flash.Op, data []byte) bool {
				if op != flash.Write || !c.matches(data) {
					return false
				}
				count := seen.Add(1)
				return int(count) == c.skip+1
			})
			must.NoError(t, x.air.InRange(receiverAndSender))
			x.expectRecovery(t)
			if !strings.Contains(x.receiver.Log(), "input/output error") {
				t.Errorf("the failure was not logged; matching data was written %d times", seen.Load())
			}
		})
	}
}

func TestReadErrors(t *testing.T) {
	t.Parallel()
	for name, matches := range map[string]dataMatcher{
		"a file":      literal(oldFiles["old.bin"][409_600:][:32]),
		"the journal": fileEntry("old.bin", beforeJournalValue),
		"the index":   fileEntry("old.bin", beforeIndexValue),
	} {
		t.Run(name, func(t *testing.T) {
			x := newFaultTest(t, air.BestRate, files{"next.txt": []byte("news")})
			journal, err := os.Stat(x.path("journal"))
			must.NoError(t, err)
			x.card.Fail(func(op flash.Op, data []byte) bool { return op == flash.Read && matches(data) })
			must.NoError(t, x.receiver.Launch())
			await(t, x.receiver, "a file", func(s status.Status) bool { return s.Files.Complete > 0 })
			switch name {
			case "a file":
				must.NoError(t, x.air.InRange(receiverAndBlank))
				dir := tempDir(t)
				other := x.startDevice(t, 2, dir)
				await(t, x.receiver, "the file to count as lost", func(s status.Status) bool { return s.Files.Complete == 1 })
				await(t, other, "the intact file", func(s status.Status) bool { return s.Files.Complete > 0 })
				expectVisible(t, storeOn(dir), sums{"old.txt": x.old.sums["old.txt"]})
			case "the index":
				x.awaitWarning(t, "index_rebuilt", "")
			default:
				if now, err := os.Stat(x.path("journal")); err != nil || os.SameFile(journal, now) {
					t.Fatalf("the journal was not made again: %v", err)
				}
			}
			x.card.Fail(nil) // new writes would match too
			must.NoError(t, x.air.InRange(receiverAndSender))
			x.expectRecovery(t)
		})
	}
}

func TestCorruptPartialFileIsCompletedInOneContact(t *testing.T) {
	const size = 3_000_000
	x := newFaultTest(t, 18, files{"next.bin": randomBytes("next", size)})
	x.start(t)
	must.NoError(t, x.air.InRange(receiverAndSender))
	await(t, x.receiver, "the transfer", func(s status.Status) bool { return s.Bytes.Received > size/3 })
	must.NoError(t, x.receiver.Stop(t.Context()))
	parts, err := filepath.Glob(x.path("incoming/*"))
	if err != nil || len(parts) != 1 {
		t.Fatalf("the parts are %q: %v", parts, err)
	}
	part, err := os.ReadFile(parts[0])
	must.NoError(t, err)
	part[1000]++
	must.NoError(t, os.WriteFile(parts[0], part, 0o644))
	must.NoError(t, x.receiver.Launch())
	x.expectRecovery(t)
}
