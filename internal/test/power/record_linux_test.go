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

// rate, in Mbit/s, is so low that a few megabytes take well over 2 seconds.
const rate = 6

// A phase is the arrival of one edition.
type phase struct {
	name string
	edition
	revocation bool   // it changes no file
	first, end int    // its requests to the card
	received   uint64 // the daemon's count at its end
}

// A mark is something that the daemon had said when the card had had so many requests.
type mark[T any] struct {
	requests int
	said     T
}

// A life is the record of a device from its first start on.
type life struct {
	*world
	log      flash.Log
	phases   []phase
	events   []mark[status.Event]
	received []mark[uint64]
}

func tile(i int) string { return fmt.Sprintf("tiles/%d/%d.bin", i%7, i) }

func (w *world) publishPhases(t *testing.T) []phase {
	phases, content := []phase{{name: "first start"}}, files{}
	publish := func(name string) { phases = append(phases, phase{name: name, edition: w.publish(t, content)}) }

	content["large.bin"] = noise("large", 3_000_000)
	publish("receiving a large file")

	const tiles = 90
	for i := range tiles {
		content[tile(i)] = noise(tile(i), i*500)
	}
	content["region"] = noise("region", 300_000) // the largest kind that has no tree file
	publish("receiving small files")

	content["large.bin"] = append(noise("new roads", 1_600_000), content["large.bin"]...)
	content["region"] = append(noise("a detour", 5000), content["region"]...)
	publish("patching")

	for i := 1; i < tiles; i += 4 {
		content[tile(i)] = noise("new "+tile(i), len(content[tile(i)]))
	}
	publish("installing over old versions")

	for i := 0; i < tiles; i += 7 {
		delete(content, tile(i))
	}
	delete(content, "region")
	content["region/north"] = noise("north", 10_000)
	publish("withdrawing")

	w.issue(t)
	content[tile(1)] = []byte("under the second key")
	publish("replacing the key")

	stolen := w.steal(t, content)
	phases = append(phases, phase{name: "a thief's files", edition: stolen})
	stolen.repo = w.revoke(t)
	phases = append(phases, phase{name: "revoking", edition: stolen, revocation: true})
	w.issue(t)
	publish("sweeping after a new key")
	return phases
}

// planted is the folder of the files that a thief adds.
const planted = "planted/"

// steal publishes more files, from copies of the key and the repository.
func (w *world) steal(t *testing.T, content files) edition {
	thief, copied := *w, *w.maps
	thief.maps, copied.Key, copied.Repo = &copied, filepath.Join(tempDir(t), "key"), tempDir(t)
	key, err := os.ReadFile(w.maps.Key)
	must.NoError(t, errors.Join(err, os.WriteFile(copied.Key, key, 0o600), os.CopyFS(copied.Repo, os.DirFS(w.maps.Repo))))
	more := files{planted + "large": noise("planted", 400_000)}
	for i := range 10 {
		more[planted+tile(i)] = noise(planted+tile(i), 100)
	}
	maps.Copy(more, content)
	return thief.publish(t, more)
}

// revoke returns a copy of the repository afterwards.
func (w *world) revoke(t *testing.T) (repo string) {
	_, err := w.program.Run(t.Context(), "ca", "revoke", "--dir", filepath.Dir(w.maps.Key), "--repo", w.maps.Repo, provider)
	repo = tempDir(t)
	must.NoError(t, errors.Join(err, os.CopyFS(repo, os.DirFS(w.maps.Repo))))
	return repo
}

// awaitRevocation waits until the daemon has saved one unasked. No event tells of that,
// so it sees the journal grow, and then gives a command that waits for that commit.
func awaitRevocation(t *testing.T, d *testbed.Device, journal func() int64, before int64) status.Status {
	s := await(t, d, "the revocation", func(s status.Status) bool { return s.Providers[0].Revoked && journal() != before })
	_, err := d.Run(t.Context(), "subscribe", "fuel")
	must.NoError(t, err)
	return s
}

// record has a neighbour give a new device each phase's edition, and returns that
// neighbour too.
func record(t *testing.T) (*life, *testbed.Device) {
	w := newWorld(t, 2, rate)
	l := &life{world: w, phases: w.publishPhases(t)}
	giver := w.running(t, 0, tempDir(t))
	card := insert(t, w.blank)
	taker := w.running(t, 1, card.Dir)
	followed := l.follow(t, taker, card)
	l.phases[0].end = card.Log().Len()
	journal := func() int64 {
		info, err := os.Stat(filepath.Join(storeOn(card.Dir), "journal"))
		must.NoError(t, err)
		return info.Size()
	}
	var s status.Status
	for i := 1; i < len(l.phases); i++ {
		p, before := &l.phases[i], journal()
		give(t, giver, p.edition)
		if p.revocation {
			s = awaitRevocation(t, taker, journal, before)
		} else {
			s = await(t, taker, p.name, func(s status.Status) bool {
				l.received = append(l.received, mark[uint64]{card.Log().Len(), s.Bytes.Received})
				return s.Files.Complete == len(p.sums) && holds(t, taker, p.edition)
			})
		}
		p.first, p.end, p.received = l.phases[i-1].end, card.Log().Len(), s.Bytes.Received
	}
	must.NoError(t, taker.Stop(t.Context()))
	followed()
	l.phases[len(l.phases)-1].end = card.Log().Len() // a sweep commits after its files have gone
	l.log = card.Log()
	if s.Bytes.Saved == 0 || len(l.events) < len(l.phases[2].sums) {
		t.Fatalf("the record has %d events, and patches saved %d bytes", len(l.events), s.Bytes.Saved)
	}
	return l, giver
}

// follow notes the daemon's events about files, and returns a function that waits
// for the last.
func (l *life) follow(t *testing.T, d *testbed.Device, card *flash.Card) (wait func()) {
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
			if stream.Decode(&e) != nil {
				return
			}
			if e.File != nil {
				l.events = append(l.events, mark[status.Event]{card.Log().Len(), e})
			}
		}
	})
	return reader.Wait
}

// reported returns the last event of each file that came before request n+1 did.
func (l *life) reported(n int) map[string]status.Event {
	last := map[string]status.Event{}
	for _, m := range l.events {
		if m.requests <= n {
			last[m.said.File.Name] = m.said
		}
	}
	return last
}

// receivedBy returns the last count that was taken before request n+1 came.
func (l *life) receivedBy(n int) (count uint64) {
	for _, m := range l.received {
		if m.requests <= n {
			count = m.said
		}
	}
	return count
}
