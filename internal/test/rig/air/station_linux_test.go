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
	timeout   = time.Minute // only a failing test waits this long
)

var broadcastAddr = net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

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
		must.NoError(t, conn.SetDeadline(time.Now().Add(timeout)))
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
			err = s.write(broadcastAddr, first+i, payload)
		}
		return err
	}))
	eventually(s.t, "the frames to be sent", func() bool {
		now, err := s.dev.Sent()
		must.NoError(s.t, err)
		return now.Frames == before.Frames+int64(count)
	})
}

// onOneProcessor runs send on a single processor. That keeps the frames in order, because a
// veth has a queue for each processor.
func onOneProcessor(send func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so that the thread and its affinity end with the goroutine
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

// eventually polls until done returns true. It is for changes that the kernel does not announce.
func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(time.Millisecond) {
		if time.Since(start) > timeout {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// checkFraction fails the test unless got is about the given fraction of the total. It
// allows six standard deviations, which gives one false alarm in 500 million.
func checkFraction(t *testing.T, what string, got, total int, fraction float64) {
	t.Helper()
	mean := float64(total) * fraction
	if math.Abs(float64(got)-mean) > 6*math.Sqrt(mean*(1-fraction)) {
		t.Errorf("%s: %d of %d, want about %.0f", what, got, total, mean)
	}
}
