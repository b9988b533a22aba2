package inventory

import (
	"log/slog"
	"slices"
	"testing"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/pattern"
	"broadside/internal/node/monitor"
	"broadside/internal/proto/timing"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
)

// A device is an Inventory on a real store, and a count of what its listeners were told.
type device struct {
	*Inventory
	*fixture.Provider
	store                    *filestore.Store
	worker                   fixture.Worker
	announcements, keyEvents int
}

func newDevice(t *testing.T, subscription string) *device {
	d := &device{Provider: fixture.NewProvider(1)}
	store, trust := d.OpenStore(t, t.TempDir())
	d.store = store
	d.Inventory = New(Config{Store: store, Trust: trust, Changes: store.Changes, Worker: &d.worker, Monitor: monitor.New(slog.New(slog.DiscardHandler), nil)})
	d.Load(subscribeTo(subscription), Listeners{
		Announce:    func(time.Duration) { d.announcements++ },
		KeysChanged: []func(){func() { d.keyEvents++ }},
	})
	return d
}

func subscribeTo(text string) pattern.List { return pattern.List{must.Get(pattern.Parse(text))} }

func (d *device) install(versions ...[]fixture.Version) {
	fixture.Install(d.store, versions...)
	d.Refresh(0)
	d.worker.Run(0)
}

func (d *device) expectWanted(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	for _, name := range d.Wanted() {
		got = append(got, name.File)
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Errorf("the device wants %q, and should want %q", got, want)
	}
}

func (d *device) publishTwoFolders() []fixture.Version {
	return d.Publish(0, map[string][]byte{"fr/a": {1}, "uk/a": {2}, "uk/b": {3}})
}

func TestWantsFollowProviderCatalogueAndFiles(t *testing.T) {
	d := newDevice(t, "maps/uk")
	all := d.publishTwoFolders()
	must.Get(d.store.AddProvider(all[0].Record))
	d.Refresh(0)
	d.expectWanted(t, "")
	d.install(all[:1])
	d.expectWanted(t, "uk/a", "uk/b")
	if d.ShouldFetch(all[1].Offer()) || !d.ShouldFetch(all[2].Offer()) {
		t.Error("offers are not wanted as the subscription says")
	}
	d.install(all[2:3])
	d.expectWanted(t, "uk/b")
	if c := all[2].Cert; d.Summary().Count != 3 || !d.Shares(c.FileID()) || d.SharedBlob(bulk.KeyOf(c.Blob())) == nil {
		t.Errorf("%d files are advertised, or the installed one is not shared", d.Summary().Count)
	}
}

func TestOnlyANewerVersionIsWanted(t *testing.T) {
	d := newDevice(t, "*")
	v1, v2, v3 := d.PublishOne("map", 10), d.PublishOne("map", 10), d.PublishOne("map", 10)
	d.install(v1, v2)
	if d.ShouldFetch(v1[1].Offer()) || d.ShouldFetch(v2[0].Offer()) || !d.ShouldFetch(v3[0].Offer()) {
		t.Error("with version 2 in place, only version 3 must be wanted")
	}
	if d.SharedBlob(bulk.KeyOf(v1[1].Cert.Blob())) != nil {
		t.Error("version 1 is still served")
	}
}

func TestOnlyAChangeIsAnnounced(t *testing.T) {
	d := newDevice(t, "*")
	d.install(d.PublishOne("map", 10))
	d.announcements = 0
	d.Refresh(0)
	d.SetBusy(0, true)
	fixture.Install(d.store, d.PublishOne("map", 10))
	d.Poll(busyPollInterval - 1)
	if d.announcements > 0 {
		t.Error("something was announced before the poll was due")
	}
	d.Poll(busyPollInterval)
	d.SetBusy(0, false)
	if d.announcements != 1 || d.PollDeadline() != timing.Never {
		t.Errorf("%d announcements; when idle, the next poll is at %s", d.announcements, d.PollDeadline())
	}
}

func TestRevokedFilesAreNoLongerShared(t *testing.T) {
	d := newDevice(t, "*")
	v := d.PublishOne("map", 10)
	d.install(v)
	hash, events := d.TrustHash(), d.keyEvents
	must.Get(d.store.AddProvider(d.CA.Revoke(v[1].Record)))
	d.Refresh(0)
	if d.Shares(v[1].Cert.FileID()) || d.Unshared() != 1 || d.TrustHash() == hash || d.keyEvents != events+1 {
		t.Errorf("served: %t; %d unshared; the listeners were told %d times", d.Shares(v[1].Cert.FileID()), d.Unshared(), d.keyEvents-events)
	}
}

func TestReconfigureOvertakesACatalogueThatIsBeingRead(t *testing.T) {
	d := newDevice(t, "maps/uk")
	fixture.Install(d.store, d.publishTwoFolders()[:1])
	d.Refresh(0)
	d.Reconfigure(0, subscribeTo("maps/fr"))
	d.worker.Run(0)
	d.expectWanted(t, "fr/a")
}

func TestBadCatalogueWarnsUntilAGoodOneComes(t *testing.T) {
	d := newDevice(t, "*")
	d.PublishOne("map", 1)
	d.install(d.Publish(0, map[string][]byte{"": certs.MarshalCatalogue([]string{"../escape"})}))
	if got := d.cfg.Monitor.Warnings(); len(got) != 1 || got[0].Code != string(monitor.CatalogueUnreadable) {
		t.Errorf("the warnings are %v", got)
	}
	d.install(d.PublishOne("other", 1)[:1])
	d.expectWanted(t, "map", "other")
	if got := d.cfg.Monitor.Warnings(); len(got) > 0 {
		t.Errorf("the warnings are still %v", got)
	}
}
