package certsync

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/content/fetch"
	"broadside/internal/content/pattern"
	"broadside/internal/node/monitor"
	"broadside/internal/node/scheduler"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
	"broadside/rawlink"
)

// A device is a Syncer on a real store, with a fake inventory.
type device struct {
	*Syncer
	worker fixture.Worker
}

func (d *device) Providers() []certs.Provider { return d.cfg.Trust.Providers() }
func (d *device) Shares(id certs.FileID) bool { return d.cfg.Store.File(id).Whole }
func (d *device) Subscriptions() pattern.List { return pattern.List{must.Get(pattern.Parse("*"))} }
func (d *device) Refresh(time.Duration)       {}

func (d *device) TrustHash() [8]byte {
	hash := sha256.New()
	for _, p := range d.Providers() {
		hash.Write(p.Marshal())
	}
	return [8]byte(hash.Sum(nil))
}

func newDevice(t *testing.T, provider *fixture.Provider, versions ...[]fixture.Version) *device {
	d := new(device)
	store, trust := provider.OpenStore(t, t.TempDir())
	fixture.Install(store, versions...)
	d.Syncer = New(Config{
		Store: store, Trust: trust, Inventory: d, Worker: &d.worker,
		Random: rand.New(rand.NewPCG(1, 1)), Monitor: monitor.New(slog.New(slog.DiscardHandler), nil),
	})
	return d
}

// A contact is a Peer with fakes of admission control and downloads, which record what they are told.
type contact struct {
	Peer
	device            *device
	reputation        scheduler.Reputation
	banned, abandoned bool
	answered          int
	started           []string
	prepareErr        error
}

type fakeAdmission struct{ *contact }

func (a fakeAdmission) Reputation(time.Duration) scheduler.Reputation { return a.reputation }

func (c *contact) Addr() rawlink.Addr            { return rawlink.Addr{2} }
func (c *contact) Delivering(time.Duration) bool { return c.reputation.Transferring }
func (c *contact) Penalize(time.Duration)        { c.reputation.Penalized = true }
func (c *contact) Ban(time.Duration)             { c.banned = true }
func (c *contact) Banned(time.Duration) bool     { return c.banned }
func (c *contact) Answered(discovery.Record)     { c.answered++ }
func (c *contact) ProvidersRead()                {}
func (c *contact) Abandon()                      { c.abandoned = true }

func (c *contact) Prepare(_ discovery.Record, cert *certs.Signed, _ []fetch.Holding) (func(time.Duration), error) {
	if err := errors.Join(c.device.cfg.Trust.Check(cert), c.prepareErr); err != nil {
		return nil, err
	}
	return func(time.Duration) { c.started = append(c.started, cert.Name) }, nil
}

func (d *device) meet() *contact {
	c := &contact{device: d}
	d.Add(&c.Peer, Deps{Admission: fakeAdmission{c}, Downloads: c, NoteInterestIn: func(certs.FileID) {}})
	return c
}

// sendTo passes one frame to the other end of the contact, and reports whether it held anything.
func (c *contact) sendTo(now time.Duration, other *contact, alter func(kind byte, body []byte)) bool {
	frame := c.AppendCertificateRequests(now, c.AppendProvidersRequest(now, c.AppendAnswers(wire.NewFrame(nil))))
	hasMessages := wire.Seal(frame)
	messages := must.Get(wire.Parse(frame))
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		if alter != nil {
			alter(kind, body)
		}
		must.Do(other.Handle(now, kind, body))
	}
	other.device.worker.Run(now)
	return hasMessages
}

// exchange goes on until neither end has anything due. If alter is not nil, it may change the answers.
func exchange(now time.Duration, asker, holder *contact, alter func(kind byte, body []byte)) {
	for more := true; more; {
		asked := asker.sendTo(now, holder, nil)
		answered := holder.sendTo(now, asker, alter)
		more = asked || answered
	}
}

// pair returns both ends of a contact between a device that has only a catalogue, and one that has all.
func pair(t *testing.T, provider *fixture.Provider, all []fixture.Version) (asker, holder *contact) {
	return newDevice(t, provider, all[:1]).meet(), newDevice(t, provider, all).meet()
}

func flipLastByte(_ byte, body []byte) { body[len(body)-1] ^= 1 }

func TestRequestedCertificatesStartDownloads(t *testing.T) {
	provider := fixture.NewProvider(1)
	all := slices.Concat(provider.PublishOne("a", 10), provider.PublishOne("b", 10)[1:])
	asker, holder := pair(t, provider, all)
	for _, v := range append(all[1:], provider.PublishOne("not held", 10)[1]) {
		asker.Request(v.Offer())
	}
	exchange(0, asker, holder, nil)
	if !slices.Equal(asker.started, []string{"a", "b"}) || asker.answered != 3 || asker.banned {
		t.Errorf("%q were started after %d answers; banned: %t", asker.started, asker.answered, asker.banned)
	}
}

func TestOneForgeryBlocksThePeerAndCostsOneSignature(t *testing.T) {
	provider := fixture.NewProvider(1)
	all := provider.PublishMany(5, 10)
	asker, holder := pair(t, provider, all)
	for _, v := range all[1:] {
		asker.Request(v.Offer())
	}
	cfg := asker.device.cfg
	before := cfg.Trust.Signatures()
	exchange(0, asker, holder, flipLastByte)
	if !asker.banned || !asker.abandoned || len(asker.started) > 0 || cfg.Trust.Signatures() != before+1 || cfg.Monitor.Refused()[string(monitor.Forged)] != 1 {
		t.Errorf("banned: %t; %d signatures were checked; refused %v", asker.banned, cfg.Trust.Signatures()-before, cfg.Monitor.Refused())
	}
}

func TestForgeriesUseUpTheirBudgetButNotThatOfASender(t *testing.T) {
	provider := fixture.NewProvider(1)
	all := slices.Concat(provider.PublishOne("a", 10), provider.PublishOne("b", 10)[1:])
	d, holder := newDevice(t, provider, all[:1]), newDevice(t, provider, all)
	forgeries := func() uint64 { return d.cfg.Monitor.Refused()[string(monitor.Forged)] }
	for range 20 {
		forger := d.meet()
		forger.Request(all[2].Offer())
		exchange(0, forger, holder.meet(), flipLastByte)
	}
	sender := d.meet()
	sender.reputation.Transferring = true
	sender.Request(all[2].Offer())
	exchange(0, sender, holder.meet(), nil)
	if forgeries() != 8 || len(sender.started) != 1 {
		t.Errorf("%d forgeries were checked at once, and the sender's downloads are %q", forgeries(), sender.started)
	}
	d.Tick(forgeryCost)
	d.worker.Run(forgeryCost)
	if forgeries() != 9 {
		t.Errorf("%d forgeries were checked in %s", forgeries(), forgeryCost)
	}
}

func TestDiskErrorOnBeginningAFileRaisesAWarning(t *testing.T) {
	provider := fixture.NewProvider(1)
	all := provider.PublishOne("map", 10)
	asker, holder := pair(t, provider, all)
	asker.prepareErr = fmt.Errorf("making room: %w", &fs.PathError{Op: "remove", Path: "map", Err: syscall.EIO})
	asker.Request(all[1].Offer())
	exchange(0, asker, holder, nil)
	m := asker.device.cfg.Monitor
	if got := m.Warnings(); len(got) != 1 || got[0].Code != string(monitor.StoreWriteFailed) || len(m.Dropped()) > 0 {
		t.Errorf("the warnings are %v, and it counted %v", got, m.Dropped())
	}
}

func TestProviderRecordsAreReadPageByPage(t *testing.T) {
	provider := fixture.NewProvider(1)
	asker, holder := newDevice(t, provider).meet(), newDevice(t, provider).meet()
	for i := range 40 {
		must.Get(holder.device.cfg.Store.AddProvider(must.Get(provider.CA.Issue(provider.Random, fmt.Sprint("p", i), 1)).Provider()))
	}
	asker.SetTrustHash(holder.device.TrustHash())
	if asker.ProvidersKnown() {
		t.Error("the records count as known before they were read")
	}
	exchange(0, asker, holder, nil)
	if !asker.ProvidersKnown() || !slices.Equal(asker.device.Providers(), holder.device.Providers()) {
		t.Errorf("%d of 40 records came", len(asker.device.Providers()))
	}
}

func TestFalseTrustHashIsPenalized(t *testing.T) {
	provider := fixture.NewProvider(1)
	asker, holder := pair(t, provider, provider.PublishOne("map", 10))
	asker.SetTrustHash([8]byte{1})
	for reading := range maxMismatches {
		if asker.reputation.Penalized {
			t.Errorf("the peer was penalized after only %d readings", reading)
		}
		exchange(time.Duration(reading)*time.Second, asker, holder, nil)
	}
	if !asker.reputation.Penalized {
		t.Error("the peer was not penalized")
	}
}

func TestLookupsAreBoundedAndRepeatsAnsweredOnce(t *testing.T) {
	d := newDevice(t, fixture.NewProvider(1))
	c := d.meet()
	request := func(file byte) error {
		return c.Handle(0, wire.CertificateRequest, bytes.Repeat([]byte{file}, wire.CertificateRequestSize))
	}
	for range 3 {
		must.NoError(t, request(0))
	}
	d.worker.Run(0)
	if c.Backlog() != 1 {
		t.Errorf("%d answers wait for one request and its repeats", c.Backlog())
	}
	for file := range byte(maxLookups + 1) { // The first is with the worker, and does not wait.
		must.NoError(t, request(file))
	}
	if err := request(255); !errors.Is(err, wire.ErrTooManyRequests) || d.worker.Waiting() != 1 {
		t.Errorf("one request too many gave %v, with %d jobs handed over", err, d.worker.Waiting())
	}
}
