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

// A trial is a device, not yet started, whose card holds an old edition and is in no
// cache. A neighbour, not yet in range, has the next.
type trial struct {
	*world
	card         *flash.Card
	taker, giver *testbed.Device
	old, next    edition
}

// The taker's radio is 0, the giver's 1, and that of a blank device 2.
var takerAndGiver, takerAndBlank = air.Pair{0, 1}, air.Pair{0, 2}

var oldFiles = files{"old.bin": noise("old", 500_000), "old.txt": []byte("a road")}

func newTrial(t *testing.T, rate float64, news files) *trial {
	t.Parallel()
	x := &trial{world: newWorld(t, 3, rate)}
	must.NoError(t, x.air.NoneInRange())
	next := maps.Clone(news)
	maps.Copy(next, oldFiles)
	x.old, x.next = x.publish(t, oldFiles), x.publish(t, next)
	first := insert(t, x.blank)
	give(t, x.device(t, 0, first.Dir), x.old)
	must.NoError(t, first.Remount("ro"))
	x.card = insert(t, flushed(first))
	x.taker, x.giver = x.device(t, 0, x.card.Dir), x.running(t, 1, tempDir(t))
	give(t, x.giver, x.next)
	return x
}

func flushed(card *flash.Card) flash.Image {
	log := card.Log()
	return log.Cut(log.Len(), seed)
}

func (x *trial) start(t *testing.T) {
	t.Helper()
	must.NoError(t, x.taker.Launch())
	awaitEdition(t, x.taker, x.old)
}

func (x *trial) path(name string) string { return filepath.Join(storeOn(x.card.Dir), name) }

func (x *trial) awaitWarning(t *testing.T, code, text string) {
	t.Helper()
	await(t, x.taker, code+" with "+text, func(s status.Status) bool {
		return slices.ContainsFunc(s.Health, func(w status.Warning) bool {
			return w.Code == code && strings.Contains(w.Message+w.Hint, text)
		})
	})
}

func (x *trial) expectServing(t *testing.T) {
	t.Helper()
	must.NoError(t, x.air.InRange(takerAndBlank))
	dir := tempDir(t)
	awaitEdition(t, x.running(t, 2, dir), x.old)
	expectVisible(t, storeOn(dir), x.old.sums)
}

// expectRecovery waits for the next edition, and then cuts the power, so as to judge
// the card and not the kernel's cache. Index and journal must each be enough.
func (x *trial) expectRecovery(t *testing.T) {
	t.Helper()
	awaitEdition(t, x.taker, x.next)
	s := await(t, x.taker, "the warning to go", func(s status.Status) bool {
		return !slices.ContainsFunc(s.Health, func(w status.Warning) bool { return w.Code == writeFailed || w.Code == "store_full" })
	})
	t.Logf("%d contacts, %d bytes received", s.Counters.Contacts, s.Bytes.Received)
	image := flushed(x.card)
	must.NoError(t, x.taker.Stop(t.Context()))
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
	for name, damage := range map[string]func(x *trial) error{
		"a sound store":     func(*trial) error { return nil },
		"a damaged index":   func(x *trial) error { return os.Truncate(x.path("index.db"), 9000) },
		"a damaged journal": func(x *trial) error { return os.Truncate(x.path("journal"), 100) },
	} {
		t.Run(name, func(t *testing.T) {
			x := newTrial(t, air.BestRate, files{"next.bin": noise("next", 500_000)})
			must.NoError(t, damage(x))
			must.NoError(t, x.card.Remount("ro"))
			_, err := x.taker.Run(t.Context(), "verify")
			must.NoError(t, err)
			x.start(t)
			x.awaitWarning(t, writeFailed, "read-only")
			x.expectServing(t)
			must.NoError(t, x.air.InRange(takerAndGiver))
			before := await(t, x.taker, "the neighbour", func(s status.Status) bool { return s.Counters.Contacts > 1 }).Counters.FramesReceived
			s := await(t, x.taker, "some rounds", func(s status.Status) bool { return s.Counters.FramesReceived > before+8 })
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
	x := newTrial(t, air.BestRate, files{"next.bin": noise("next", 4_000_000)})
	x.start(t)
	must.NoError(t, x.air.InRange(takerAndGiver))
	await(t, x.taker, "the transfer", func(s status.Status) bool { return s.Bytes.Received > 500_000 })
	x.card.Fail(func(op flash.Op, _ []byte) bool { return op != flash.Read })
	x.awaitWarning(t, writeFailed, "read-only file system")
	x.awaitWarning(t, writeFailed, "restart the device")
	x.expectServing(t)
	x.taker.Kill()

	x.card = insert(t, flushed(x.card))
	x.taker = x.running(t, 0, x.card.Dir)
	must.NoError(t, x.air.InRange(takerAndGiver))
	x.expectRecovery(t)
}

// A trace tells what a read or a write of the card is about.
type trace func(data []byte) bool

func literal(b []byte) trace { return func(data []byte) bool { return bytes.Contains(data, b) } }

// What comes before a value in bucket f, in hexadecimal: docs/internals/storage.md has the formats.
const (
	beforeIndexValue   = "0{14}.{2}"                        // a low slot
	beforeJournalValue = "6608" + beforeIndexValue + ".{8}" // bucket and key length, that slot, value length
)

// fileEntry finds the entry that calls a file whole: 1, a body, and its certificate.
func fileEntry(name, before string) trace {
	start := fmt.Sprintf("01%02x%x%04x%x", len(provider), provider, len(name), name)
	entry, named := regexp.MustCompile(before+"01.{16}"+start), literal([]byte(name))
	return func(data []byte) bool { return named(data) && entry.MatchString(hex.EncodeToString(data)) }
}

// After a failed sync the kernel shows data that the card does not have, and the next
// sync succeeds.
func TestOneFailedWriteIsTriedAgainInTheSameContact(t *testing.T) {
	t.Parallel()
	news := files{"next.bin": noise("next", 900_000), "next.txt": noise("small", 20_000)}
	boltMagic := binary.NativeEndian.AppendUint32(nil, 0xED0CDAED)
	for name, c := range map[string]struct {
		seenIn trace
		spared int // writes with the trace that come first
	}{
		"the start of a large file": {literal(news["next.bin"][:32]), 0},
		"the end of a large file":   {literal(news["next.bin"][899_900:]), 0},
		"a small file":              {literal(news["next.txt"][:32]), 0},
		"the journal":               {fileEntry("next.bin", beforeJournalValue), 0},
		"a page of the index":       {fileEntry("next.bin", beforeIndexValue), 0},
		"the root of the index":     {literal(boltMagic), 1},
	} {
		t.Run(name, func(t *testing.T) {
			x := newTrial(t, 9, news) // so that the large file takes more than one commit
			x.start(t)
			var seen atomic.Int32
			x.card.Fail(func(op flash.Op, data []byte) bool {
				return op == flash.Write && c.seenIn(data) && int(seen.Add(1)) == c.spared+1
			})
			must.NoError(t, x.air.InRange(takerAndGiver))
			x.expectRecovery(t)
			if !strings.Contains(x.taker.Log(), "input/output error") {
				t.Errorf("the failure was not logged; the trace was written %d times", seen.Load())
			}
		})
	}
}

func TestReadErrors(t *testing.T) {
	t.Parallel()
	for name, seenIn := range map[string]trace{
		"a file":      literal(oldFiles["old.bin"][409_600:][:32]),
		"the journal": fileEntry("old.bin", beforeJournalValue),
		"the index":   fileEntry("old.bin", beforeIndexValue),
	} {
		t.Run(name, func(t *testing.T) {
			x := newTrial(t, air.BestRate, files{"next.txt": []byte("news")})
			journal, err := os.Stat(x.path("journal"))
			must.NoError(t, err)
			x.card.Fail(func(op flash.Op, data []byte) bool { return op == flash.Read && seenIn(data) })
			must.NoError(t, x.taker.Launch())
			await(t, x.taker, "a file", func(s status.Status) bool { return s.Files.Complete > 0 })
			switch name {
			case "a file":
				must.NoError(t, x.air.InRange(takerAndBlank))
				dir := tempDir(t)
				other := x.running(t, 2, dir)
				await(t, x.taker, "the file to count as lost", func(s status.Status) bool { return s.Files.Complete == 1 })
				await(t, other, "the sound file", func(s status.Status) bool { return s.Files.Complete > 0 })
				expectVisible(t, storeOn(dir), sums{"old.txt": x.old.sums["old.txt"]})
			case "the index":
				x.awaitWarning(t, "index_rebuilt", "")
			default:
				if now, err := os.Stat(x.path("journal")); err != nil || os.SameFile(journal, now) {
					t.Fatalf("the journal was not made again: %v", err)
				}
			}
			x.card.Fail(nil) // what is written from now on has the same traces
			must.NoError(t, x.air.InRange(takerAndGiver))
			x.expectRecovery(t)
		})
	}
}

func TestPartThatHasRottedIsCompletedInOneContact(t *testing.T) {
	const size = 3_000_000
	x := newTrial(t, 18, files{"next.bin": noise("next", size)})
	x.start(t)
	must.NoError(t, x.air.InRange(takerAndGiver))
	await(t, x.taker, "the transfer", func(s status.Status) bool { return s.Bytes.Received > size/3 })
	must.NoError(t, x.taker.Stop(t.Context()))
	parts, err := filepath.Glob(x.path("incoming/*"))
	if err != nil || len(parts) != 1 {
		t.Fatalf("the parts are %q: %v", parts, err)
	}
	part, err := os.ReadFile(parts[0])
	must.NoError(t, err)
	part[1000]++
	must.NoError(t, os.WriteFile(parts[0], part, 0o644))
	must.NoError(t, x.taker.Launch())
	x.expectRecovery(t)
}
