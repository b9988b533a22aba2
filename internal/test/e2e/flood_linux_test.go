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

// A gang is a rogue behind one radio of the test's own channel.
type gang struct {
	conn  *packet.Conn
	start time.Time
	mu    sync.Mutex
	rogue *rogue.Rogue
}

// startGang returns a function that stops it, which the end of the test also does.
func startGang(t *testing.T, radio *air.Device, r *rogue.Rogue) (stop func()) {
	t.Helper()
	g := &gang{conn: listen(t, radio), start: time.Now(), rogue: r}
	var running sync.WaitGroup
	stopping := make(chan struct{})
	for _, work := range []func() error{g.hear, g.speak} {
		running.Go(func() {
			err := work()
			select {
			case <-stopping:
			default:
				t.Errorf("the gang stopped: %v", err)
			}
		})
	}
	stop = sync.OnceFunc(func() {
		close(stopping)
		if err := g.conn.Close(); !errors.Is(err, os.ErrClosed) {
			must.NoError(t, err)
		}
		running.Wait()
	})
	t.Cleanup(stop)
	return stop
}

func (g *gang) hear() error {
	for {
		f, err := readFrame(g.conn)
		if err != nil {
			return err
		}
		g.mu.Lock()
		g.rogue.Overhear(time.Since(g.start), rawlink.Addr(f.Source), rawlink.Addr(f.Destination), f.Payload)
		g.mu.Unlock()
	}
}

func (g *gang) speak() error {
	for {
		g.mu.Lock()
		payload, to := g.rogue.Next(time.Since(g.start), nil)
		from := g.rogue.Source()
		g.mu.Unlock()
		if payload == nil {
			time.Sleep(time.Millisecond)
			continue
		}
		f := ethernet.Frame{Destination: to[:], Source: from[:], EtherType: rawlink.DefaultEtherType, Payload: payload}
		raw, err := f.MarshalBinary()
		if err == nil {
			_, err = g.conn.WriteTo(raw, &packet.Addr{HardwareAddr: net.HardwareAddr(to[:])})
		}
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return err
		}
	}
}

// published returns the present certificate of one of the files of "maps".
func (o *office) published(name string) *certs.Signed {
	o.t.Helper()
	manifest, err := os.Open(filepath.Join(o.maps.Repo, repo.ManifestName("maps")))
	must.NoError(o.t, err)
	defer manifest.Close()
	m, err := repo.ReadManifest(manifest, "maps")
	c := new(certs.Signed)
	for ; err == nil && c.Name != name; must.NoError(o.t, err) {
		c, err = m.Next()
	}
	must.NoError(o.t, err)
	return c
}

func TestPairSyncsThroughAMixedFlood(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 3, Rate: rate})
	giver, taker := w.device(0), w.device(1)
	content := files{"old": generate("old", 100_000), target: generate(held, 1000)}
	w.publish(w.maps, content)
	must.NoError(t, taker.Import(w.ctx, w.maps))
	content[target] = generate(honest, 3_000_000)
	w.publish(w.maps, content)
	must.NoError(t, giver.Import(w.ctx, w.maps))
	key, err := os.ReadFile(w.maps.Key)
	must.NoError(t, err)
	signer, err := certs.ParseSigner(key)
	must.NoError(t, err)
	scene := rogue.Victims{
		Sender: rawlink.Addr(giver.Radio.MAC()), Receiver: rawlink.Addr(taker.Radio.MAC()),
		New: w.published(target), Old: w.published("old"), Provider: signer.Provider(),
	}

	w.start(giver, taker)
	must.NoError(t, w.air.InRange(air.Pair{0, 2}, air.Pair{1, 2}))
	began := time.Now()
	stop := startGang(t, w.air.Device(2), rogue.New(0, scene, 1, time.Millisecond, rogue.Mixed))
	w.await(taker, "the flood", func(s status.Status) bool {
		c := s.Counters
		return c.Dropped["unproven_address"] > 1000 && c.Dropped["foreign_frame"] > 0 && c.Refused["forged_certificate"] > 20
	})
	must.NoError(t, w.air.InRange(air.Pair{0, 2}, air.Pair{1, 2}, air.Pair{0, 1}))
	met := time.Now()
	w.awaitFiles(taker, content.sums("maps"))
	t.Logf("the file came in %s", time.Since(met))

	for _, d := range []*testbed.Device{giver, taker} {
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
	w.await(taker, "the flood's addresses to be forgotten", func(s status.Status) bool { return s.Peers == 1 })
	w.stop(giver, taker)
}
