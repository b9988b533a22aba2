package cal

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"path"
	"slices"
	"time"

	"broadside/internal/base/period"
	"broadside/internal/base/wake"
	"broadside/internal/status"
)

// The routes. All are POST, as the names of recordings are private.
const (
	PutRoute  = "/v1/cal/put"
	GetRoute  = "/v1/cal/get"
	ListRoute = "/v1/cal/list"
)

// The states of an Entry.
const (
	Waiting    = "waiting"     // its own, for a consumer
	HandedOver = "handed_over" // its own, and a consumer has it
	Held       = "held"
	Deleted    = "deleted" // from this consumer, by its owner
)

// An Entry is a recording, as the routes show it.
type Entry struct {
	Producer string `json:"producer"`
	Name     string `json:"name"`
	Size     uint64 `json:"size"`
	SHA256   string `json:"sha256"`
	State    string `json:"state"`
	Path     string `json:"path"`
	Consumer string `json:"consumer,omitempty"` // that it was handed over to
}

// A Listing answers ListRoute.
type Listing struct {
	Recordings []Entry `json:"recordings"`
}

// Routes implements mode.Mode.
func (m *Mode) Routes() map[string]status.Route {
	return map[string]status.Route{PutRoute: job(m, m.put), GetRoute: job(m, m.get), ListRoute: job(m, m.list)}
}

func job[T any](m *Mode, work func(*parts, *http.Request, status.Progress) (T, error)) status.Route {
	return status.Job(func(r *http.Request, progress status.Progress) (none T, _ error) {
		select {
		case <-m.tried:
		case <-r.Context().Done():
		}
		p := m.ready.Load()
		if p == nil {
			return none, errors.New("[cal] is not working\nSee `broadside status`")
		}
		return work(p, r, progress)
	})
}

func (m *Mode) entry(r record, state string) Entry {
	return Entry{r.Producer, r.Name, r.Size, r.SHA256, state, path.Join(m.cfg.Dir, r.Path), ""}
}

func (m *Mode) ownEntry(o *outbox, it *item) Entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	e := m.entry(it.record, Waiting)
	e.Consumer = it.storedBy
	if e.Consumer != "" {
		e.State = HandedOver
	}
	return e
}

func (m *Mode) heldEntry(d *depot, r record) Entry {
	if d.inPlace(r) {
		return m.entry(r, Held)
	}
	return m.entry(r, Deleted)
}

func (m *Mode) list(p *parts, _ *http.Request, _ status.Progress) (Listing, error) {
	all := []Entry{}
	if p.outbox != nil {
		for _, it := range p.outbox.find(func(*item) bool { return true }) {
			all = append(all, m.ownEntry(p.outbox, it))
		}
	}
	if p.depot != nil {
		for _, r := range p.depot.all() {
			all = append(all, m.heldEntry(p.depot, r))
		}
	}
	return Listing{all}, nil
}

// put returns a Waiting entry if no consumer takes the recording in time.
func (m *Mode) put(p *parts, r *http.Request, progress status.Progress) (Entry, error) {
	patience, err := patienceOf(r)
	if err != nil {
		return Entry{}, err
	} else if p.outbox == nil {
		return Entry{}, errors.New("a consumer puts nothing\nUse a device whose `role` under [cal] is \"producer\" or \"both\"")
	}
	it, err := p.outbox.enqueue(r.URL.Query().Get("name"), r.Body, r.ContentLength)
	if err != nil {
		return Entry{}, err
	}
	follow(r.Context(), patience, it.Size, progress, func() (uint64, bool) { return it.sent.Load(), m.ownEntry(p.outbox, it).State == HandedOver })
	return m.ownEntry(p.outbox, it), nil
}

// get has a recording that was deleted here fetched again from another consumer.
func (m *Mode) get(p *parts, r *http.Request, progress status.Progress) (Entry, error) {
	patience, err := patienceOf(r)
	if err != nil {
		return Entry{}, err
	} else if p.depot == nil {
		return Entry{}, errors.New("a producer may not read recordings\nUse a consumer")
	}
	name, all := r.URL.Query().Get("name"), p.depot.all()
	i := slices.IndexFunc(all, func(r record) bool { return r.Path == path.Join(receivedDir, name) })
	if i < 0 {
		return Entry{}, fmt.Errorf("this consumer has never had %q\nGive PRODUCER/NAME as `broadside cal list` shows it", name)
	}
	if id := all[i].recording().ID(); !p.depot.inPlace(all[i]) {
		p.depot.wish(id)
		follow(r.Context(), patience, all[i].Size, progress, func() (uint64, bool) { return p.depot.arrived(id), !p.depot.lacks(id) })
	}
	return m.heldEntry(p.depot, all[i]), nil
}

func patienceOf(r *http.Request) (time.Duration, error) {
	if !r.URL.Query().Has("wait") {
		return 0, nil
	}
	return period.Parse(r.URL.Query().Get("wait"))
}

// follow waits until a transfer is over, or has stood still for patience.
func follow(ctx context.Context, patience time.Duration, size uint64, progress status.Progress, look func() (done uint64, over bool)) {
	for last, moved := uint64(0), time.Now(); ; {
		done, over := look()
		progress(done, size)
		if done != last {
			last, moved = done, time.Now()
		}
		if over || time.Since(moved) >= patience || !wake.Sleep(ctx, 50*time.Millisecond) {
			return
		}
	}
}
