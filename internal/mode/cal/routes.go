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

// The routes all use POST, because the names of recordings are private and POST needs root or the
// service's group.
const (
	PutRoute  = "/v1/cal/put"
	GetRoute  = "/v1/cal/get"
	ListRoute = "/v1/cal/list"
)

// The states of an Entry.
const (
	Waiting    = "waiting"     // the device's own recording, which no consumer has stored yet
	HandedOver = "handed_over" // the device's own recording, which a consumer has stored
	Held       = "held"        // stored on this consumer
	Deleted    = "deleted"     // deleted from this consumer by the user
)

// An Entry is a recording, as the routes show it.
type Entry struct {
	Producer string `json:"producer"`
	Name     string `json:"name"`
	Size     uint64 `json:"size"`
	SHA256   string `json:"sha256"`
	State    string `json:"state"`
	Path     string `json:"path"`
	Consumer string `json:"consumer,omitempty"` // the consumer that has stored it
}

// A Listing is the response of ListRoute.
type Listing struct {
	Recordings []Entry `json:"recordings"`
}

// Routes implements mode.Mode.
func (m *Mode) Routes() map[string]status.Route {
	return map[string]status.Route{PutRoute: job(m, m.put), GetRoute: job(m, m.get), ListRoute: job(m, m.list)}
}

func job[T any](m *Mode, work func(*components, *http.Request, status.Progress) (T, error)) status.Route {
	return status.Job(func(r *http.Request, progress status.Progress) (none T, _ error) {
		select {
		case <-m.firstTryDone:
		case <-r.Context().Done():
		}
		p := m.ready.Load()
		if p == nil {
			return none, errors.New("[cal] is not working\nSee `broadside status`")
		}
		return work(p, r, progress)
	})
}

func (m *Mode) entry(r fileState, state string) Entry {
	return Entry{r.Producer, r.Name, r.Size, r.SHA256, state, path.Join(m.cfg.Dir, r.Path), ""}
}

func (m *Mode) outboxEntry(o *outbox, it *item) Entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	e := m.entry(it.fileState, Waiting)
	e.Consumer = it.storedBy
	if e.Consumer != "" {
		e.State = HandedOver
	}
	return e
}

func (m *Mode) depotEntry(d *depot, r fileState) Entry {
	if d.isOnDisk(r) {
		return m.entry(r, Held)
	}
	return m.entry(r, Deleted)
}

func (m *Mode) list(p *components, _ *http.Request, _ status.Progress) (Listing, error) {
	all := []Entry{}
	if p.outbox != nil {
		for _, it := range p.outbox.find(func(*item) bool { return true }) {
			all = append(all, m.outboxEntry(p.outbox, it))
		}
	}
	if p.depot != nil {
		for _, r := range p.depot.all() {
			all = append(all, m.depotEntry(p.depot, r))
		}
	}
	return Listing{all}, nil
}

// put queues the request body as a recording, and waits for its upload. If no consumer stores it in
// time, the entry that it returns is in the state Waiting.
func (m *Mode) put(p *components, r *http.Request, progress status.Progress) (Entry, error) {
	timeout, err := waitParameter(r)
	if err != nil {
		return Entry{}, err
	} else if p.outbox == nil {
		return Entry{}, errors.New("a consumer puts nothing\nUse a device whose `role` under [cal] is \"producer\" or \"both\"")
	}
	it, err := p.outbox.enqueue(r.URL.Query().Get("name"), r.Body, r.ContentLength)
	if err != nil {
		return Entry{}, err
	}
	waitForTransfer(r.Context(), timeout, it.Size, progress, func() (uint64, bool) { return it.sent.Load(), m.outboxEntry(p.outbox, it).State == HandedOver })
	return m.outboxEntry(p.outbox, it), nil
}

// get returns the entry of a recording. If the recording was deleted here, it is first fetched
// again from another consumer.
func (m *Mode) get(p *components, r *http.Request, progress status.Progress) (Entry, error) {
	timeout, err := waitParameter(r)
	if err != nil {
		return Entry{}, err
	} else if p.depot == nil {
		return Entry{}, errors.New("a producer may not read recordings\nUse a consumer")
	}
	name := r.URL.Query().Get("name")
	all := p.depot.all()
	i := slices.IndexFunc(all, func(r fileState) bool { return r.Path == path.Join(receivedDir, name) })
	if i < 0 {
		return Entry{}, fmt.Errorf("this consumer has never had %q\nGive PRODUCER/NAME as `broadside cal list` shows it", name)
	}
	if id := all[i].recording().ID(); !p.depot.isOnDisk(all[i]) {
		p.depot.markForRefetch(id)
		waitForTransfer(r.Context(), timeout, all[i].Size, progress, func() (uint64, bool) { return p.depot.bytesReceived(id), !p.depot.wants(id) })
	}
	return m.depotEntry(p.depot, all[i]), nil
}

func waitParameter(r *http.Request) (time.Duration, error) {
	if !r.URL.Query().Has("wait") {
		return 0, nil
	}
	return period.Parse(r.URL.Query().Get("wait"))
}

// waitForTransfer waits until a transfer has finished, or has made no progress for the time of the
// timeout.
func waitForTransfer(ctx context.Context, timeout time.Duration, size uint64, progress status.Progress, poll func() (done uint64, finished bool)) {
	for last, lastProgress := uint64(0), time.Now(); ; {
		done, finished := poll()
		progress(done, size)
		if done != last {
			last, lastProgress = done, time.Now()
		}
		if finished || time.Since(lastProgress) >= timeout {
			return
		}
		if !wake.Sleep(ctx, 50*time.Millisecond) {
			return
		}
	}
}
