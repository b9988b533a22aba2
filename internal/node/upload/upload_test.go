package upload

import (
	"bytes"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/bulk"
	"broadside/certs"
	"broadside/internal/node/monitor"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
	"broadside/rawlink"
)

// A device is an Uploader on a real store with one file, and a fake inventory.
type device struct {
	*Uploader
	dir       string
	file      fixture.Version
	worker    fixture.Worker
	receivers []*receiver
	now       time.Duration
	refreshes int
}

func (d *device) Refresh(time.Duration) { d.refreshes++ }

func (d *device) SharedBlob(key bulk.Key) *certs.Certificate {
	if f := d.cfg.Store.File(d.file.Cert.FileID()); f.Whole && key == bulk.KeyOf(f.Held.Blob()) {
		return f.Held
	}
	return nil
}

func newDevice(t *testing.T, size int) *device {
	provider := fixture.NewProvider(1)
	d := &device{dir: t.TempDir(), file: provider.PublishOne("map", size)[1]}
	store, _ := provider.OpenStore(t, d.dir)
	fixture.Install(store, []fixture.Version{d.file})
	d.Uploader = New(Config{
		Store: store, Inventory: d, Worker: &d.worker, Random: rand.New(rand.NewPCG(1, 1)),
		Monitor: monitor.New(slog.New(slog.DiscardHandler), nil), Flooded: func() bool { return false },
	})
	return d
}

// A receiver orders the file. It is also the fake admission control and radio of its Peer.
type receiver struct {
	peer      Peer
	orders    *bulk.Receiver
	addr      rawlink.Addr
	rate      float64
	allowedAt time.Duration
	airtime   time.Duration
	blocks    map[uint32][]byte
}

func (r *receiver) Addr() rawlink.Addr                        { return r.addr }
func (r *receiver) DataAllowedAt(time.Duration) time.Duration { return r.allowedAt }
func (r *receiver) ChargeData(_, airtime time.Duration)       { r.airtime += airtime }
func (r *receiver) OthersActive() bool                        { return false }
func (r *receiver) MaxFrame() int                             { return rawlink.MaxFrame }
func (r *receiver) Rate() float64                             { return r.rate }
func (r *receiver) Congested() bool                           { return false }
func (r *receiver) Room() int                                 { return wire.Window }
func (r *receiver) Ended(*bulk.Download, error)               {}

func (r *receiver) Put(_ *bulk.Download, n uint32, block []byte, isData bool) bool {
	if isData {
		r.blocks[n] = bytes.Clone(block)
	}
	return true
}

func (d *device) addReceiver(rate float64) *receiver {
	r := &receiver{addr: rawlink.Addr{2, byte(len(d.receivers))}, rate: rate, blocks: map[uint32][]byte{}}
	r.orders = bulk.NewReceiver(r, new(bulk.Counts), 0)
	r.orders.Add(d.now, bulk.NewDownload(d.file.Cert.Blob(), bitset.New(0), 0))
	d.Add(&r.peer, Deps{Admission: r, Radio: r})
	d.receivers = append(d.receivers, r)
	return r
}

// run gives the Uploader so many turns to send a frame.
func (d *device) run(turns int) {
	for range turns {
		d.now += 500 * time.Microsecond
		for _, r := range d.receivers {
			if r.orders.Deadline() <= d.now {
				order := wire.Messages(r.orders.Append(d.now, nil))
				if _, body, ok := order.Next(); ok {
					must.Do(r.peer.HandleOrder(d.now, body))
				}
			}
		}
		frame, to := d.AppendData(d.now, wire.NewFrame(nil))
		messages := wire.Messages(frame[wire.FrameHeader:])
		for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
			must.Do(d.receivers[to[1]].orders.Handle(d.now, kind, body))
		}
		d.worker.Run(d.now)
	}
}

func TestFileIsServedFromABoundedCache(t *testing.T) {
	d := newDevice(t, 2*cacheSize)
	r := d.addReceiver(wire.FullRate)
	d.run(4000)
	var got []byte
	for _, n := range slices.Sorted(maps.Keys(r.blocks)) {
		got = append(got, r.blocks[n]...)
	}
	if !bytes.Equal(got, d.file.Content) || d.Sent() > uint64(len(got))*102/100 || d.cache.size > cacheSize+cacheSize/100 {
		t.Errorf("%d bytes arrived and %d were sent, with a cache of %d", len(got), d.Sent(), d.cache.size)
	}
	d.Remove(&r.peer)
	d.Tick(d.now)
	if d.cache.size > 0 {
		t.Errorf("with no peer, the cache keeps %d bytes", d.cache.size)
	}
}

func TestSlowPeerGetsNoMoreAirtimeThanAFastOne(t *testing.T) {
	d := newDevice(t, 3_000_000)
	fast, slow := d.addReceiver(54), d.addReceiver(6)
	d.run(800)
	if (fast.airtime-slow.airtime).Abs() > fast.airtime/20 || len(fast.blocks) < 5*len(slow.blocks) || len(slow.blocks) == 0 {
		t.Errorf("the fast peer had %s for %d blocks, and the slow one %s for %d", fast.airtime, len(fast.blocks), slow.airtime, len(slow.blocks))
	}
}

func TestAdmissionControlHoldsAPeerBack(t *testing.T) {
	d := newDevice(t, 100_000)
	refused, other := d.addReceiver(54), d.addReceiver(54)
	refused.allowedAt = timing.Never
	d.run(100)
	if sent, _ := refused.peer.Sent(); sent > 0 || len(other.blocks) == 0 {
		t.Errorf("the refused peer was sent %d bytes, and the other %d blocks", sent, len(other.blocks))
	}
}

func TestDamagedFileIsNotSent(t *testing.T) {
	d := newDevice(t, 100_000)
	must.NoError(t, os.WriteFile(filepath.Join(d.dir, "files", "maps", "map"), make([]byte, 100_000), 0o644))
	d.addReceiver(54)
	d.run(100)
	if dropped := d.cfg.Monitor.Dropped(); d.Sent() > 0 || d.refreshes != 1 || dropped[string(monitor.UnreadableFile)] != 1 {
		t.Errorf("%d bytes were sent; the inventory was told %d times; it counted %v", d.Sent(), d.refreshes, dropped)
	}
}
