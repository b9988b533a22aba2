package power

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/flash"
	"broadside/internal/test/rig/testbed"
)

// rate is the channel's rate in Mbit/s. It is so low that a few megabytes take well over 2 seconds.
const rate = 6

// A phase is the part of a recording in which one snapshot arrives.
type phase struct {
	name string
	snapshot
	revocation bool   // the snapshot is a revocation, and changes no file
	first, end int    // the range of its requests to the card
	received   uint64 // the daemon's count of received bytes at the end of the phase
}

// An observation is a value that the daemon reported, and the number of requests that the
// card had received by then.
type observation[T any] struct {
	requests int
	value    T
}

// A recording is all that a device wrote to its card and reported, from its first start on.
type recording struct {
	*world
	log      flash.Log
	phases   []phase
	events   []observation[status.Event]
	received []observation[uint64]
}

func tile(i int) string { return fmt.Sprintf("tiles/%d/%d.bin", i%7, i) }

func (w *world) publishPhases(t *testing.T) []phase {
	phases, content := []phase{{name: "first start"}}, files{}
	publish := func(name string) { phases = append(phases, phase{name: name, snapshot: w.publish(t, content)}) }

	content["large.bin"] = randomBytes("large", 3_000_000)
	publish("receiving a large file")

	const tiles = 90
	for i := range tiles {
		content[tile(i)] = randomBytes(tile(i), i*500)
	}
	content["region"] = randomBytes("region", 300_000) // the largest kind of file that has no tree file
	publish("receiving small files")

	content["large.bin"] = append(randomBytes("new roads", 1_600_000), content["large.bin"]...)
	content["region"] = append(randomBytes("a detour", 5000), content["region"]...)
	publish("patching")

	for i := 1; i < tiles; i += 4 {
		content[tile(i)] = randomBytes("new "+tile(i), len(content[tile(i)]))
	}
	publish("installing over old versions")

	for i := 0; i < tiles; i += 7 {
		delete(content, tile(i))
	}
	delete(content, "region")
	content["region/north"] = randomBytes("north", 10_000)
	publish("withdrawing")

	w.issue(t)
	content[tile(1)] = []byte("under the second key")
	publish("replacing the key")

	stolen := w.publishWithStolenKey(t, content)
	phases = append(phases, phase{name: "a thief's files", snapshot: stolen})
	stolen.repo = w.revoke(t)
	phases = append(phases, phase{name: "revoking", snapshot: stolen, revocation: true})
	w.issue(t)
	publish("sweeping after a new key")
	return phases
}

// forgedFolder holds the files that a thief adds with a stolen key.
const forgedFolder = "planted/"

// publishWithStolenKey publishes extra files, using copies of the key and the repository.
func (w *world) publishWithStolenKey(t *testing.T, content files) snapshot {
	thief, copied := *w, *w.maps
	thief.maps = &copied
	copied.Key = filepath.Join(tempDir(t), "key")
	copied.Repo = tempDir(t)
	key, err := os.ReadFile(w.maps.Key)
	must.NoError(t, errors.Join(err, os.WriteFile(copied.Key, key, 0o600), os.CopyFS(copied.Repo, os.DirFS(w.maps.Repo))))
	more := files{forgedFolder + "large": randomBytes("planted", 400_000)}
	for i := range 10 {
		more[forgedFolder+tile(i)] = randomBytes(forgedFolder+tile(i), 100)
	}
	maps.Copy(more, content)
	return thief.publish(t, more)
}

// revoke revokes the provider's keys, and returns a copy of the repository after that.
func (w *world) revoke(t *testing.T) (repo string) {
	_, err := w.program.Run(t.Context(), "ca", "revoke", "--dir", filepath.Dir(w.maps.Key), "--repo", w.maps.Repo, provider)
	repo = tempDir(t)
	must.NoError(t, errors.Join(err, os.CopyFS(repo, os.DirFS(w.maps.Repo))))
	return repo
}

// awaitRevocation waits until the daemon has saved a revocation by itself. No event reports
// that. So it waits for the journal to grow, and then runs a command that waits for the same
// commit.
func awaitRevocation(t *testing.T, d *testbed.Device, journal func() int64, before int64) status.Status {
	s := await(t, d, "the revocation", func(s status.Status) bool { return s.Providers[0].Revoked && journal() != before })
	_, err := d.Run(t.Context(), "subscribe", "fuel")
	must.NoError(t, err)
	return s
}

// recordDevice records a new device while a neighbour sends it the snapshot of each phase.
// It also returns that neighbour.
func recordDevice(t *testing.T) (*recording, *testbed.Device) {
	w := newWorld(t, 2, rate)
	l := &recording{world: w, phases: w.publishPhases(t)}
	sender := w.startDevice(t, 0, tempDir(t))
	card := insert(t, w.blank)
	receiver := w.startDevice(t, 1, card.Dir)
	waitForEvents := l.follow(t, receiver, card)
	l.phases[0].end = card.Log().Len()
	journal := func() int64 {
		info, err := os.Stat(filepath.Join(storeOn(card.Dir), "journal"))
		must.NoError(t, err)
		return info.Size()
	}
	var s status.Status
	for i := 1; i < len(l.phases); i++ {
		p, before := &l.phases[i], journal()
		importSnapshot(t, sender, p.snapshot)
		if p.revocation {
			s = awaitRevocation(t, receiver, journal, before)
		} else {
			s = await(t, receiver, p.name, func(s status.Status) bool {
				l.received = append(l.received, observation[uint64]{card.Log().Len(), s.Bytes.Received})
				return s.Files.Complete == len(p.sums) && hasSnapshot(t, receiver, p.snapshot)
			})
		}
		p.first, p.end = l.phases[i-1].end, card.Log().Len()
		p.received = s.Bytes.Received
	}
	must.NoError(t, receiver.Stop(t.Context()))
	waitForEvents()
	l.phases[len(l.phases)-1].end = card.Log().Len() // a sweep commits after it has deleted its files
	l.log = card.Log()
	if s.Bytes.Saved == 0 || len(l.events) < len(l.phases[2].sums) {
		t.Fatalf("the record has %d events, and patches saved %d bytes", len(l.events), s.Bytes.Saved)
	}
	return l, sender
}

// follow records the daemon's events about files. It returns a function that waits for the
// end of the event stream.
func (l *recording) follow(t *testing.T, d *testbed.Device, card *flash.Card) (wait func()) {
	client := http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", d.Socket)
	}}}
	answer, err := client.Get("http://localhost/v1/events")
	must.NoError(t, err)
	var reader sync.WaitGroup
	reader.Go(func() {
		defer answer.Body.Close()
		for stream := json.NewDecoder(answer.Body); ; {
			var e status.Event
			if err := stream.Decode(&e); err != nil {
				return
			}
			if e.File != nil {
				l.events = append(l.events, observation[status.Event]{card.Log().Len(), e})
			}
		}
	})
	return reader.Wait
}

// reported returns, for each file, the last event that came before request n+1.
func (l *recording) reported(n int) map[string]status.Event {
	last := map[string]status.Event{}
	for _, m := range l.events {
		if m.requests <= n {
			last[m.value.File.Name] = m.value
		}
	}
	return last
}

// receivedBy returns the last count of received bytes that was read before request n+1.
func (l *recording) receivedBy(n int) (count uint64) {
	for _, m := range l.received {
		if m.requests <= n {
			count = m.value
		}
	}
	return count
}
