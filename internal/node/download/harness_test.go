package download

import (
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/content/fetch"
	"broadside/internal/node/monitor"
	"broadside/internal/node/scheduler"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
	"broadside/rawlink"
)

const ms = time.Millisecond

// A device is a Downloader on a real store, with a fake inventory that wants whatever it lacks.
type device struct {
	*Downloader
	*fixture.Provider
	worker     fixture.Worker
	senders    []*fakeSender
	now        time.Duration
	flooded    bool
	diskStalls bool
	catalogues [][]byte
}

func (d *device) ShouldFetch(o discovery.Record) bool       { return !d.cfg.Store.File(o.File).Whole }
func (d *device) Summary() discovery.Summary                { return discovery.Summary{} }
func (d *device) Refresh(time.Duration)                     {}
func (d *device) Search(time.Duration, []certs.FileID)      {}
func (d *device) AdvertisePartial(certs.FileID, bool) bool  { return true }
func (d *device) ReadFailed(time.Duration, bulk.Key, error) {}
func (d *device) ReadCatalogue(_ *certs.Certificate, b []byte) {
	d.catalogues = append(d.catalogues, b)
}

func (d *device) ReadableBlob(key bulk.Key) *certs.Certificate {
	for _, id := range d.cfg.Store.IDs() {
		if f := d.cfg.Store.File(id); f.Whole && bulk.KeyOf(f.Held.Blob()) == key {
			return f.Held
		}
	}
	return nil
}

func newDevice(t *testing.T) *device {
	d := &device{Provider: fixture.NewProvider(1)}
	store, trust := d.OpenStore(t, t.TempDir())
	must.Get(store.AddProvider(d.Signer.Provider()))
	d.Downloader = New(Config{
		Context: t.Context(), Store: store, Trust: trust, Inventory: d, LocalFiles: d, Worker: &d.worker,
		Random: rand.New(rand.NewPCG(1, 1)), Monitor: monitor.New(slog.New(slog.DiscardHandler), nil),
		Flooded: func() bool { return d.flooded }, Started: func(time.Duration) {},
	})
	return d
}

// A fakeSender is a neighbour that has some versions. It is also the fake admission control and
// certificate exchange of its Peer.
type fakeSender struct {
	peer     Peer
	device   *device
	versions []fixture.Version
	blocks   *bulk.Sender
	// framePause is the time between its frames of data. If it is 0, it sends none.
	framePause    time.Duration
	reputation    scheduler.Reputation
	deliversUntil time.Duration
	requests      []discovery.Record
}

func (s *fakeSender) Reputation(time.Duration) scheduler.Reputation { return s.reputation }
func (s *fakeSender) HeardAt() time.Duration                        { return s.device.now }
func (s *fakeSender) Delivering(now time.Duration) bool             { return now < s.deliversUntil }
func (s *fakeSender) MayTakeOver() bool                             { return true }
func (s *fakeSender) Banned(time.Duration) bool                     { return false }
func (s *fakeSender) NoteVerifiedBlock()                            { s.deliversUntil = s.device.now + time.Second }
func (s *fakeSender) Penalize(time.Duration)                        { s.reputation.Penalized = true }
func (s *fakeSender) PenaltiesLifted() int                          { return 0 }
func (s *fakeSender) ProvidersKnown() bool                          { return true }
func (s *fakeSender) Request(o discovery.Record)                    { s.requests = append(s.requests, o) }
func (s *fakeSender) RoundTrip() time.Duration                      { return 0 }

// Cancel has nothing to do, because each request is answered at once.
func (s *fakeSender) Cancel(func(discovery.Record) bool) []discovery.Record { return nil }

func (s *fakeSender) find(matches func(c *certs.Signed) bool) fixture.Version {
	return s.versions[slices.IndexFunc(s.versions, func(v fixture.Version) bool { return matches(v.Cert) })]
}

func (s *fakeSender) blob(key bulk.Key) fixture.Version {
	return s.find(func(c *certs.Signed) bool { return bulk.KeyOf(c.Blob()) == key })
}

func (s *fakeSender) Size(key bulk.Key) (uint64, bool) { return s.blob(key).Cert.Size, true }

func (s *fakeSender) Block(key bulk.Key, n uint32) []byte {
	v := s.blob(key)
	layout := certs.NewLayout(v.Cert.Size)
	if n < layout.Nodes() {
		return v.Tree[layout.Offset(n):][:layout.Len(n)]
	}
	return v.Content[int(n-layout.Nodes())*certs.BlockSize:][:layout.Len(n)]
}

// meet adds a sender, which offers all its versions.
func (d *device) meet(framePause time.Duration, versions ...[]fixture.Version) *fakeSender {
	s := &fakeSender{device: d, versions: slices.Concat(versions...), framePause: framePause}
	s.blocks = bulk.NewSender(s, 0)
	d.Add(&s.peer, Deps{Admission: s, Certificates: s})
	d.senders = append(d.senders, s)
	for _, v := range s.versions {
		s.peer.Offer(v.Offer())
	}
	return s
}

func (s *fakeSender) answerRequests(now time.Duration) {
	s.peer.RequestCertificates(now)
	for _, o := range s.requests {
		c := s.find(func(c *certs.Signed) bool { return c.FileID() == o.File }).Cert
		start := must.Get(s.peer.Prepare(o, c, fetch.AllForms(&c.Certificate)))
		s.peer.Answered(o)
		start(now)
	}
	s.requests = nil
}

func (s *fakeSender) transfer(now time.Duration) {
	if s.peer.OrderDeadline() <= now {
		order := wire.Messages(s.peer.AppendOrder(now, nil))
		if _, body, ok := order.Next(); ok {
			must.Do(s.blocks.Handle(now, body))
		}
	}
	if s.framePause == 0 || now%s.framePause != 0 || !s.blocks.Ready(now) {
		return
	}
	frame, _ := s.blocks.Append(now, wire.NewFrame(nil), rawlink.MaxFrame)
	messages := wire.Messages(frame[wire.FrameHeader:])
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		must.Do(s.peer.HandleData(now, kind, body))
	}
}

// run lets time pass in steps of a millisecond.
func (d *device) run(length time.Duration) {
	for end := d.now + length; d.now < end; d.now += ms {
		if d.now%(100*ms) == 0 {
			d.Tick(d.now)
		}
		for _, s := range d.senders {
			if !s.peer.gone {
				s.answerRequests(d.now)
				s.transfer(d.now)
			}
		}
		d.CommitIfDue(d.now)
		if !d.diskStalls {
			d.worker.Run(d.now)
		}
	}
}

func (d *device) has(v fixture.Version) bool { return d.cfg.Store.File(v.Cert.FileID()).Whole }
