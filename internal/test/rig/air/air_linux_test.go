package air_test

import (
	"errors"
	"math"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
)

func TestWhoIsInRange(t *testing.T) {
	t.Parallel()
	a := airtest.New(t, air.Config{Devices: 3, Rate: 54})
	all := stations(t, a, 3)
	// In round r, device i sends the number 10r+i.
	for round, change := range []func() error{
		func() error { return nil },
		func() error { return a.InRange(air.Pair{0, 1}, air.Pair{2, 1}) },
		func() error { return a.InRange(air.Pair{0, 2}) },
		a.NoneInRange,
		a.AllInRange,
	} {
		must.NoError(t, change())
		for i, s := range all {
			s.broadcast(10*round+i, 1, 100)
		}
	}
	for i, want := range [][]int{{11, 22, 41, 42}, {10, 12, 40, 42}, {11, 20, 40, 41}} {
		var heard []int
		for range want {
			heard = append(heard, all[i].next())
		}
		if !slices.Equal(heard, want) {
			t.Errorf("device %d heard %v, want %v", i, heard, want)
		}
	}
}

func TestChangeOfRangeDoesNotInterruptOtherContacts(t *testing.T) {
	t.Parallel()
	a := airtest.New(t, air.Config{Devices: 3, Rate: 54})
	all := stations(t, a, 2)
	must.NoError(t, a.AllInRange())
	changed := make(chan error, 1)
	go func() {
		var err error
		for range 5 {
			err = errors.Join(err, a.InRange(air.Pair{0, 1}), a.AllInRange())
		}
		changed <- err
	}()
	for n := 0; len(changed) == 0; n++ {
		must.NoError(t, all[0].write(broadcastAddr, n, 100))
		got := all[1].next()
		if got != n {
			t.Fatalf("heard frame %d, want %d", got, n)
		}
	}
	must.NoError(t, <-changed)
}

func TestUnicastIsOverheard(t *testing.T) {
	t.Parallel()
	a := airtest.New(t, air.Config{Devices: 3})
	all := stations(t, a, 3)
	must.NoError(t, a.AllInRange())
	must.NoError(t, all[1].write(all[0].dev.MAC(), 1, 100))
	must.NoError(t, all[0].write(all[1].dev.MAC(), 2, 100))
	heard := []int{all[2].next(), all[2].next()}
	if !slices.Contains(heard, 1) || !slices.Contains(heard, 2) {
		t.Errorf("the bystander heard %v", heard)
	}
}

func TestFrameOverTheReceiversMTUIsLost(t *testing.T) {
	t.Parallel()
	a := airtest.New(t, air.Config{Devices: 3, Rate: 54, MTU: map[int]int{1: 1500}})
	all := stations(t, a, 3)
	must.NoError(t, a.AllInRange())
	sizes := []int{1500, 1501, 2304, 10}
	for _, size := range sizes {
		must.NoError(t, all[0].write(broadcastAddr, size, size))
	}
	at1500 := all[1].hearUntil(10)
	if !slices.Equal(at1500, sizes[:1]) {
		t.Errorf("at MTU 1500 heard %v", at1500)
	}
	at2304 := all[2].hearUntil(10)
	if !slices.Equal(at2304, sizes[:3]) {
		t.Errorf("at MTU 2304 heard %v", at2304)
	}
	if err := all[1].write(broadcastAddr, 0, 1501); !errors.Is(err, unix.EMSGSIZE) {
		t.Errorf("sending over the MTU gave %v", err)
	}
	for i, want := range []air.Count{{Frames: 4, Bytes: 1500 + 1501 + 2304 + 10}, {}, {}} {
		if got, err := a.Device(i).Sent(); err != nil || got != want {
			t.Errorf("device %d sent %+v (%v), want %+v", i, got, err, want)
		}
	}
}

func TestSenderBlocksAndLosesNothing(t *testing.T) {
	t.Parallel()
	a := airtest.New(t, air.Config{Devices: 2})
	all := stations(t, a, 2)
	must.NoError(t, a.AllInRange())
	// These frames would fill the slow channel for a quarter of an hour. If the writer can
	// write them all, there is no back-pressure.
	const frames = 5000
	must.NoError(t, a.SetRate(0.1))
	written := 0
	for ; written < frames; written++ {
		must.NoError(t, all[0].conn.SetWriteDeadline(time.Now().Add(50*time.Millisecond)))
		err := all[0].write(broadcastAddr, written, air.MaxMTU)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		must.NoError(t, err)
	}
	if written == frames {
		t.Fatal("no write blocked")
	}
	must.NoError(t, a.SetRate(54))
	for n := range written {
		got := all[1].next()
		if got != n {
			t.Fatalf("heard frame %d, want %d", got, n)
		}
	}

	must.NoError(t, a.SetRate(0.1))
	must.NoError(t, a.SetRate(air.Unshaped))
	must.NoError(t, all[0].conn.SetWriteDeadline(time.Now().Add(timeout)))
	all[0].broadcast(0, frames, air.MaxMTU)
}

func TestNoAddressUnlessAsked(t *testing.T) {
	t.Parallel()
	for withIP, want := range map[bool][]string{false: nil, true: {"192.0.2.2/24"}} {
		var got []string
		must.NoError(t, airtest.New(t, air.Config{Devices: 2, IP: withIP}).Device(1).Do(func() error {
			radio, err := net.InterfaceByName(air.Interface)
			must.NoError(t, err)
			addrs, err := radio.Addrs()
			for _, addr := range addrs {
				got = append(got, addr.String())
			}
			return err
		}))
		if !slices.Equal(got, want) {
			t.Errorf("IP %v: addresses %v, want %v", withIP, got, want)
		}
	}
}

func TestInvalidSettingsAreRefused(t *testing.T) {
	t.Parallel()
	a := airtest.New(t, air.Config{Devices: 2})
	build := func(cfg air.Config) error { _, err := air.New(cfg); return err }
	for what, err := range map[string]error{
		"no devices":        build(air.Config{}),
		"MTU of no device":  build(air.Config{Devices: 1, MTU: map[int]int{1: 1500}}),
		"jumbo MTU":         build(air.Config{Devices: 1, MTU: map[int]int{0: 9000}}),
		"rate in bit/s":     build(air.Config{Devices: 1, Rate: 54e6}),
		"rate not a number": a.SetRate(math.NaN()),
		"loss in percent":   a.SetFaults(air.Faults{Loss: 30}),
		"pair of no device": a.InRange(air.Pair{0, 2}),
	} {
		if err == nil {
			t.Errorf("accepted: %s", what)
		}
	}
}
