package air_test

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
)

// endMark follows the frames of a test by the slowest path that they can take.
const endMark = 1 << 30

// through broadcasts numbered frames under faults, and returns what each of
// two receivers heard.
func through(t *testing.T, rate float64, faults air.Faults, frames int) (heard [2][]int) {
	t.Helper()
	a := airtest.New(t, air.Config{Devices: 3, Rate: rate})
	all := stations(t, a, 3)
	must.NoError(t, a.AllInRange())
	must.NoError(t, a.SetFaults(faults))
	all[0].broadcast(0, frames, 100)
	must.NoError(t, a.SetFaults(air.Faults{Reorder: 1}))
	all[0].broadcast(endMark, 1, 100)
	return [2][]int{all[1].hearUntil(endMark), all[2].hearUntil(endMark)}
}

func distinct(numbers []int) int { return len(slices.Compact(slices.Sorted(slices.Values(numbers)))) }

func TestLossIsDrawnForEachReceiver(t *testing.T) {
	t.Parallel()
	const frames = 4000
	heard := through(t, 54, air.Faults{Loss: 0.3}, frames)
	for _, numbers := range heard {
		checkShare(t, "lost", frames-len(numbers), frames, 0.3)
		if !slices.IsSorted(numbers) || distinct(numbers) != len(numbers) {
			t.Error("loss alone reordered or duplicated frames")
		}
	}
	checkShare(t, "lost to both", frames-distinct(slices.Concat(heard[0], heard[1])), frames, 0.3*0.3)
}

func TestTotalLoss(t *testing.T) {
	t.Parallel()
	if heard := through(t, 54, air.Faults{Loss: 1}, 100); len(heard[0])+len(heard[1]) > 0 {
		t.Errorf("heard %v", heard)
	}
}

func TestDuplicates(t *testing.T) {
	t.Parallel()
	const frames = 4000 // no more than a detour holds
	for _, rate := range []float64{54, air.Unshaped} {
		for _, numbers := range through(t, rate, air.Faults{Loss: 0.3, Duplicate: 0.1}, frames) {
			arrived := distinct(numbers)
			checkShare(t, "arrived", arrived, frames, 0.7)
			checkShare(t, "duplicated", len(numbers)-arrived, arrived, 0.1)
		}
	}
}

func TestReordering(t *testing.T) {
	t.Parallel()
	const frames = 4000
	for _, numbers := range through(t, 54, air.Faults{Reorder: 0.1}, frames) {
		if len(numbers) != frames || distinct(numbers) != frames {
			t.Errorf("%d frames arrived, %d of them distinct, of %d", len(numbers), distinct(numbers), frames)
		}
		overtaken, highest := 0, 0
		for _, n := range numbers {
			if n < highest {
				overtaken++
			}
			highest = max(highest, n)
		}
		checkShare(t, "overtaken", overtaken, frames, 0.1)
	}
}

// TCP notices a frame whose checksum was left to a card that is not there.
func TestTCPSurvivesTheDetour(t *testing.T) {
	t.Parallel()
	a := airtest.New(t, air.Config{Devices: 2, Rate: 54, IP: true})
	must.NoError(t, a.AllInRange())
	must.NoError(t, a.SetFaults(air.Faults{Duplicate: 0.1, Reorder: 1}))
	address := netip.AddrPortFrom(a.Device(1).Addr(), 7000).String()
	var listener net.Listener
	var client net.Conn
	must.NoError(t, a.Device(1).Do(func() (err error) { listener, err = net.Listen("tcp", address); return err }))
	defer listener.Close()
	must.NoError(t, a.Device(0).Do(func() (err error) { client, err = net.DialTimeout("tcp", address, patience); return err }))
	defer client.Close()
	server, err := listener.Accept()
	must.NoError(t, err)
	defer server.Close()
	must.NoError(t, server.SetDeadline(time.Now().Add(patience)))

	sent := bytes.Repeat([]byte("broadside"), 30_000)
	go func() { _, _ = client.Write(sent) }() // a failure shows in what arrives
	got := make([]byte, len(sent))
	_, err = io.ReadFull(server, got)
	must.NoError(t, err)
	count, err := a.Device(0).Sent()
	must.NoError(t, err)
	if !bytes.Equal(got, sent) || count.Frames < int64(len(sent)/air.MaxMTU) {
		t.Errorf("intact: %v, in %d frames", bytes.Equal(got, sent), count.Frames)
	}
}
