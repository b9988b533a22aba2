package air_test

import (
	"cmp"
	"encoding/binary"
	"math"
	"net"
	"runtime"
	"testing"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
)

const (
	etherType = 0x88B5
	header    = 14
	patience  = time.Minute // reached only by a test that fails
)

var everyone = net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// A station sends and hears numbered frames on a plain packet socket.
type station struct {
	t    testing.TB
	dev  *air.Device
	conn *packet.Conn
}

func stations(t testing.TB, a interface{ Device(int) *air.Device }, n int) []station {
	t.Helper()
	all := make([]station, n)
	for i := range all {
		conn, err := a.Device(i).Listen(etherType)
		must.NoError(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		raw, err := conn.SyscallConn()
		must.NoError(t, err)
		must.NoError(t, raw.Control(func(fd uintptr) {
			must.NoError(t, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20))
		}))
		must.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
		all[i] = station{t, a.Device(i), conn}
	}
	return all
}

func (s station) write(to net.HardwareAddr, number, payload int) error {
	frame := make([]byte, header+payload)
	copy(frame, to)
	copy(frame[6:], s.dev.MAC())
	binary.BigEndian.PutUint16(frame[12:], etherType)
	binary.BigEndian.PutUint32(frame[header:], uint32(number))
	_, err := s.conn.WriteTo(frame, &packet.Addr{HardwareAddr: to})
	return err
}

// broadcast sends the frames first, first+1, ... and waits for their airtime.
func (s station) broadcast(first, count, payload int) {
	s.t.Helper()
	before, err := s.dev.Sent()
	must.NoError(s.t, err)
	must.NoError(s.t, onOneProcessor(func() (err error) {
		for i := 0; i < count && err == nil; i++ {
			err = s.write(everyone, first+i, payload)
		}
		return err
	}))
	eventually(s.t, "the frames to be sent", func() bool {
		now, err := s.dev.Sent()
		must.NoError(s.t, err)
		return now.Frames == before.Frames+int64(count)
	})
}

// onOneProcessor keeps frames in order: a veth queues them for each processor.
func onOneProcessor(send func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with its affinity
		var allowed, one unix.CPUSet
		err := unix.SchedGetaffinity(0, &allowed)
		for cpu := 0; err == nil && one.Count() == 0; cpu++ {
			if allowed.IsSet(cpu) {
				one.Set(cpu)
			}
		}
		done <- cmp.Or(err, unix.SchedSetaffinity(0, &one), send())
	}()
	return <-done
}

func (s station) next() int {
	s.t.Helper()
	buf := make([]byte, header+4)
	_, _, err := s.conn.ReadFrom(buf)
	must.NoError(s.t, err)
	return int(binary.BigEndian.Uint32(buf[header:]))
}

// hearUntil returns the numbers that arrive before last.
func (s station) hearUntil(last int) []int {
	s.t.Helper()
	var heard []int
	for n := s.next(); n != last; n = s.next() {
		heard = append(heard, n)
	}
	return heard
}

// eventually polls for what the kernel announces with no event.
func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// checkShare allows six standard deviations: one false alarm in 500 million.
func checkShare(t *testing.T, what string, got, of int, share float64) {
	t.Helper()
	mean := float64(of) * share
	if math.Abs(float64(got)-mean) > 6*math.Sqrt(mean*(1-share)) {
		t.Errorf("%s: %d of %d, want about %.0f", what, got, of, mean)
	}
}
