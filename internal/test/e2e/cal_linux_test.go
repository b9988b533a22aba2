package e2e

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"io"
	"log"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/hashicorp/mdns"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

// calWait is so long that only the test's own timeout ends a command that waits.
const calWait = "1h"

func calDir(d *testbed.Device) string { return filepath.Join(filepath.Dir(d.ConfigFile()), "cal") }

// credential issues a CAL credential from the CA in the folder ca, and returns its path.
func (pub *publisher) credential(ca, role, name string) string {
	pub.t.Helper()
	path := filepath.Join(pub.dir, ca+"-"+name+".key")
	_, err := pub.program.Run(pub.ctx, "cal", "issue", "--dir", filepath.Join(pub.dir, ca), "--role", role, "--out", path, name)
	must.NoError(pub.t, err)
	return path
}

func (w *world) calDevice(i int, role, name string) *testbed.Device {
	return w.set(w.device(i), "cal.enabled", true, "cal.role", role, "cal.dir", "cal", "cal.settle", "1s", "cal.credential", w.credential("ca", role, name))
}

func calCount(s status.Status, name string) uint64 { return s.Modes["cal"].Counters[name] }

func (w *world) expectCommandFails(d *testbed.Device, message string, args ...string) {
	w.t.Helper()
	if _, err := d.Run(w.ctx, args...); err == nil || !strings.Contains(err.Error(), message) {
		w.t.Errorf("%q: got %v, want %q", args, err, message)
	}
}

func TestRecordingSurvivesTwoBreaksAndReachesTwoDepots(t *testing.T) {
	t.Parallel()
	const size = 200_000_000
	// The whole file would take half a minute at this rate, so both breaks come in
	// mid-transfer even if the test is delayed.
	w := newWorld(t, air.Config{Devices: 3, Rate: 2 * rate})
	van := w.set(w.calDevice(0, "producer", "van-7"), "cal.delete_after_upload", true)
	near := w.calDevice(1, "consumer", "north")
	far := w.calDevice(2, "consumer", "south")
	w.start(van, near, far)
	w.awaitAddress(van)
	clip := filepath.Join(calDir(van), "front", "clip.mp4")
	must.NoError(t, os.MkdirAll(filepath.Dir(clip), 0o755))
	f, err := os.Create(clip)
	must.NoError(t, err)
	_, err = io.CopyN(f, randomStream("clip"), size)
	must.NoError(t, err)
	must.NoError(t, f.Close())
	want := sums{"van-7/front/clip.mp4": sumsOnDisk(t, filepath.Dir(clip))["clip.mp4"]}

	must.NoError(t, w.air.InRange(air.Pair{0, 1}))
	w.await(near, "a part", func(s status.Status) bool { return calCount(s, "bytes_received") > size/20 })
	must.NoError(t, w.air.NoneInRange())
	broken := w.await(near, "the session to time out", func(s status.Status) bool { return calCount(s, "sessions_broken") > 0 })
	must.NoError(t, w.air.InRange(air.Pair{0, 1}))
	before := w.await(near, "more", func(s status.Status) bool {
		return calCount(s, "bytes_received") > calCount(broken, "bytes_received")+size/20
	})
	van.Kill()
	near.Kill()
	if _, err := os.Stat(clip); err != nil || calCount(before, "bytes_received") == size {
		t.Fatalf("the breaks came too late: %v", err)
	}
	must.NoError(t, w.air.SetRate(air.Unshaped))
	w.start(van, near)
	w.await(van, "the deletion", func(s status.Status) bool {
		_, err := os.Stat(clip)
		return err != nil
	})
	if again := calCount(w.status(near), "bytes_received"); again+calCount(before, "bytes_received") > size {
		t.Errorf("%d bytes came after the second break, and %d before", again, calCount(before, "bytes_received"))
	}
	must.NoError(t, w.air.InRange(air.Pair{1, 2}))
	w.await(far, "its copy", func(s status.Status) bool {
		return strings.HasSuffix(s.Modes["cal"].Summary, "has received 1 recording")
	})
	for _, depot := range []*testbed.Device{near, far} {
		if diff := cmp.Diff(want, sumsOnDisk(t, filepath.Join(calDir(depot), "received"))); diff != "" {
			t.Error(diff)
		}
	}
	w.stop(van, near, far)
}

func TestCALCommands(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 3, Rate: rate})
	van := w.calDevice(0, "producer", "van-7")
	near := w.calDevice(1, "both", "north")
	far := w.calDevice(2, "consumer", "south")
	w.start(van, near, far)
	content := files{"trip ä.gpx": generate("trip", 100_000), "empty": nil}
	folder := content.write(t)
	w.expectCommandFails(van, "no consumer has stored empty yet", "cal", "put", "--wait", "1s", filepath.Join(folder, "empty"))
	w.expectCommandFails(van, "not an ordinary file", "cal", "put", folder)
	w.expectCommandFails(far, "a consumer puts nothing", "cal", "put", filepath.Join(folder, "trip ä.gpx"))
	w.expectCommandFails(van, "a producer may not read", "cal", "get", "van-7/empty")
	expectMatch(t, w.run(van, "cal", "list"), `^van-7/empty +0 B +waiting$`)

	must.NoError(t, w.air.AllInRange())
	expectMatch(t, w.run(van, "cal", "put", "--wait", calWait, filepath.Join(folder, "trip ä.gpx")), `^trip ä.gpx \(100.0 kB\) is stored by (north|south)$`)
	for _, depot := range []*testbed.Device{near, far} {
		w.await(depot, "both", func(s status.Status) bool {
			return strings.HasSuffix(s.Modes["cal"].Summary, "has received 2 recordings")
		})
	}
	must.NoError(t, os.Remove(filepath.Join(calDir(far), "received/van-7/trip ä.gpx")))
	expectMatch(t, w.run(far, "cal", "list"), `^van-7/empty +0 B +held$`, `^van-7/trip ä.gpx +100.0 kB +deleted$`)
	expectMatch(t, w.run(far, "cal", "get", "--wait", calWait, "van-7/trip ä.gpx"), `/cal/received/van-7/trip ä.gpx$`)
	if got := sumsOnDisk(t, filepath.Join(calDir(far), "received")); !maps.Equal(got, content.sums("van-7")) {
		t.Errorf("the depot has %v", got)
	}
	w.await(van, "its copies to go", func(status.Status) bool {
		left, err := os.ReadDir(filepath.Join(calDir(van), ".cal/queue"))
		return err == nil && len(left) == 0
	})
	w.stop(van, near, far)
}

// calMessage encodes a message as docs/modes/cal.md describes, without the product's code.
func calMessage(service, kind byte, body string) []byte {
	b := append([]byte{service<<4 | kind, 0, 0, byte(len(body))}, body...)
	sum := sha256.Sum256(b)
	return append(b, sum[:8]...)
}

// A calClient is a bare TLS client of a depot. It can present any credential, or none.
type calClient struct {
	*world
	radio *air.Device
	depot netip.AddrPort
}

// exchange sends messages to the depot, and returns all that it answers.
func (s calClient) exchange(credential string, messages ...[]byte) []byte {
	cfg := &tls.Config{InsecureSkipVerify: true}
	if credential != "" {
		pair, err := tls.LoadX509KeyPair(credential, credential)
		must.NoError(s.t, err)
		cfg.Certificates = append(cfg.Certificates, pair)
	}
	var plain net.Conn
	must.NoError(s.t, s.radio.Do(func() (err error) {
		plain, err = net.DialTCP("tcp4", nil, net.TCPAddrFromAddrPort(s.depot))
		return err
	}))
	defer plain.Close()
	conn := tls.Client(plain, cfg)
	_, _ = conn.Write(bytes.Join(messages, nil)) // a refusal shows as no answer
	answer, _ := io.ReadAll(conn)
	return answer
}

// browse finds the depot with an independent implementation of DNS-SD.
func (s *calClient) browse() {
	for !s.depot.IsValid() && s.ctx.Err() == nil {
		found := make(chan *mdns.ServiceEntry, 16)
		must.NoError(s.t, s.radio.Do(func() error {
			return mdns.Query(&mdns.QueryParam{
				Service: "_broadside-cal._tcp", Timeout: 300 * time.Millisecond, Entries: found, DisableIPv6: true, Logger: log.New(io.Discard, "", 0),
			})
		}))
		if len(found) > 0 {
			entry := <-found
			s.depot = netip.AddrPortFrom(netip.AddrFrom4([4]byte(entry.AddrV4.To4())), uint16(entry.Port))
		}
	}
}

func TestOnlyAConsumersCredentialReads(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 3, Rate: rate, IP: true})
	depot, van := w.set(w.calDevice(0, "consumer", "north"), "cal.deny", []string{"stolen"}), w.calDevice(1, "producer", "van-7")
	w.start(depot, van)
	must.NoError(t, w.air.AllInRange())
	w.run(van, "cal", "put", "--wait", calWait, filepath.Join(files{"secret-trip": []byte("private")}.write(t), "secret-trip"))
	s := calClient{world: w, radio: w.air.Device(2)}
	s.browse()
	if s.depot != netip.AddrPortFrom(depot.Radio.Addr(), 7253) {
		t.Fatalf("DNS-SD gave %v", s.depot)
	}
	start, end, list := calMessage(1, 0, "\x01"), calMessage(2, 0, ""), calMessage(3, 0, strings.Repeat("\x00", 8))
	reading := [][]byte{start, list, calMessage(3, 3, ""), calMessage(3, 1, ""), end}
	toConsumer := s.exchange(w.credential("ca", "consumer", "south"), reading...)
	if !bytes.Contains(toConsumer, []byte("secret-trip")) {
		t.Errorf("a consumer was told %q", toConsumer)
	}
	w.newCA("other")
	for _, credential := range []string{"", w.credential("other", "consumer", "south"), w.credential("ca", "consumer", "stolen")} {
		answer := s.exchange(credential, reading...)
		if len(answer) > 0 {
			t.Errorf("%q was told %q", credential, answer)
		}
	}
	w.await(depot, "the three to be turned away for their credentials", func(s status.Status) bool { return calCount(s, "handshakes_failed") >= 3 })
	producerKey := filepath.Join(w.dir, "ca-van-7.key")
	want := bytes.Join([][]byte{calMessage(1, 1, "\x01"), calMessage(7, 0, "\x01\x03"), calMessage(7, 0, "\x01\x04"), calMessage(2, 1, "")}, nil)
	toProducer := s.exchange(producerKey, start, list, calMessage(4, 0, strings.Repeat("\x00", 24)), end)
	if !bytes.Equal(toProducer, want) {
		t.Errorf("a producer was told %x, want %x", toProducer, want)
	}
	w.stop(depot, van)
	w.start(w.set(van, "cal.role", "consumer"))
	w.await(van, "a refusal", func(s status.Status) bool {
		return len(s.Health) == 1 && strings.Contains(s.Health[0].Message, "is for a producer")
	})
}
