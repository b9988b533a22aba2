package e2e

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mdlayher/ethernet"
	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"broadside/certs"
	"broadside/internal/content/repo"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/rogue"
	"broadside/internal/test/rig/testbed"
	"broadside/rawlink"
)

// A rogueRadio connects a rogue to one radio of the test's emulated channel.
type rogueRadio struct {
	conn  *packet.Conn
	start time.Time
	mu    sync.Mutex
	rogue *rogue.Rogue
}

// startRogue runs a rogue on a radio, until the returned function is called or the test ends.
func startRogue(t *testing.T, radio *air.Device, r *rogue.Rogue) (stop func()) {
	t.Helper()
	rr := &rogueRadio{conn: listen(t, radio), start: time.Now(), rogue: r}
	var running sync.WaitGroup
	stopping := make(chan struct{})
	for _, work := range []func() error{rr.receive, rr.send} {
		running.Go(func() {
			err := work()
			select {
			case <-stopping:
			default:
				t.Errorf("the rogue stopped: %v", err)
			}
		})
	}
	stop = sync.OnceFunc(func() {
		close(stopping)
		if err := rr.conn.Close(); !errors.Is(err, os.ErrClosed) {
			must.NoError(t, err)
		}
		running.Wait()
	})
	t.Cleanup(stop)
	return stop
}

func (rr *rogueRadio) receive() error {
	for {
		f, err := readFrame(rr.conn)
		if err != nil {
			return err
		}
		rr.mu.Lock()
		rr.rogue.Overhear(time.Since(rr.start), rawlink.Addr(f.Source), rawlink.Addr(f.Destination), f.Payload)
		rr.mu.Unlock()
	}
}

func (rr *rogueRadio) send() error {
	for {
		rr.mu.Lock()
		payload, to := rr.rogue.Next(time.Since(rr.start), nil)
		from := rr.rogue.Source()
		rr.mu.Unlock()
		if payload == nil {
			time.Sleep(time.Millisecond)
			continue
		}
		f := ethernet.Frame{Destination: to[:], Source: from[:], EtherType: rawlink.DefaultEtherType, Payload: payload}
		raw, err := f.MarshalBinary()
		if err == nil {
			_, err = rr.conn.WriteTo(raw, &packet.Addr{HardwareAddr: net.HardwareAddr(to[:])})
		}
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return err
		}
	}
}

// published returns the current certificate of a file of the provider "maps".
func (pub *publisher) published(name string) *certs.Signed {
	pub.t.Helper()
	manifest, err := os.Open(filepath.Join(pub.maps.Repo, repo.ManifestName("maps")))
	must.NoError(pub.t, err)
	defer manifest.Close()
	m, err := repo.ReadManifest(manifest, "maps")
	c := new(certs.Signed)
	for ; err == nil && c.Name != name; must.NoError(pub.t, err) {
		c, err = m.Next()
	}
	must.NoError(pub.t, err)
	return c
}

func TestPairSyncsThroughAMixedFlood(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 3, Rate: rate})
	sender, receiver := w.device(0), w.device(1)
	content := files{"old": generate("old", 100_000), target: generate(held, 1000)}
	w.publish(w.maps, content)
	must.NoError(t, receiver.Import(w.ctx, w.maps))
	content[target] = generate(honest, 3_000_000)
	w.publish(w.maps, content)
	must.NoError(t, sender.Import(w.ctx, w.maps))
	key, err := os.ReadFile(w.maps.Key)
	must.NoError(t, err)
	signer, err := certs.ParseSigner(key)
	must.NoError(t, err)
	victims := rogue.Victims{
		Sender: rawlink.Addr(sender.Radio.MAC()), Receiver: rawlink.Addr(receiver.Radio.MAC()),
		New: w.published(target), Old: w.published("old"), Provider: signer.Provider(),
	}

	w.start(sender, receiver)
	must.NoError(t, w.air.InRange(air.Pair{0, 2}, air.Pair{1, 2}))
	began := time.Now()
	stop := startRogue(t, w.air.Device(2), rogue.New(0, victims, 1, time.Millisecond, rogue.Mixed))
	w.await(receiver, "the flood", func(s status.Status) bool {
		c := s.Counters
		return c.Dropped["unproven_address"] > 1000 && c.Dropped["foreign_frame"] > 0 && c.Refused["forged_certificate"] > 20
	})
	must.NoError(t, w.air.InRange(air.Pair{0, 2}, air.Pair{1, 2}, air.Pair{0, 1}))
	met := time.Now()
	w.awaitFiles(receiver, content.sums("maps"))
	t.Logf("the file came in %s", time.Since(met))

	for _, d := range []*testbed.Device{sender, receiver} {
		s := w.status(d)
		usage, err := d.Usage()
		must.NoError(t, err)
		lines, allowed := strings.Count(d.Log(), "\n"), 16+20*uint64(time.Since(began).Seconds()+1)
		t.Logf("%s: %+v, %d log lines, %+v", time.Since(began), usage, lines, s.Counters)
		if s.Peers > 256 || usage.PeakRSS > 64e6 || lines > 130 || s.Counters.SignaturesChecked > allowed {
			t.Error("the flood cost too much")
		}
	}
	stop()
	w.await(receiver, "the flood's addresses to be forgotten", func(s status.Status) bool { return s.Peers == 1 })
	w.stop(sender, receiver)
}
