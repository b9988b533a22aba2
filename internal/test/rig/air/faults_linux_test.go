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

// endMark is the number of the frame that ends a test. It is sent by the slowest path, so it arrives last.
const endMark = 1 << 30

// sendWithFaults broadcasts numbered frames under faults, and returns what each of two receivers heard.
func sendWithFaults(t *testing.T, rate float64, faults air.Faults, frames int) (heard [2][]int) {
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
	heard := sendWithFaults(t, 54, air.Faults{Loss: 0.3}, frames)
	for _, numbers := range heard {
		checkFraction(t, "lost", frames-len(numbers), frames, 0.3)
		if !slices.IsSorted(numbers) || distinct(numbers) != len(numbers) {
			t.Error("loss alone reordered or duplicated frames")
		}
	}
	checkFraction(t, "lost to both", frames-distinct(slices.Concat(heard[0], heard[1])), frames, 0.3*0.3)
}

func TestTotalLoss(t *testing.T) {
	t.Parallel()
	heard := sendWithFaults(t, 54, air.Faults{Loss: 1}, 100)
	if len(heard[0])+len(heard[1]) > 0 {
		t.Errorf("heard %v", heard)
	}
}

func TestDuplicates(t *testing.T) {
	t.Parallel()
	const frames = 4000 // no more than a delay line holds
	for _, rate := range []float64{54, air.Unshaped} {
		for _, numbers := range sendWithFaults(t, rate, air.Faults{Loss: 0.3, Duplicate: 0.1}, frames) {
			arrived := distinct(numbers)
			checkFraction(t, "arrived", arrived, frames, 0.7)
			checkFraction(t, "duplicated", len(numbers)-arrived, arrived, 0.1)
		}
	}
}

func TestReordering(t *testing.T) {
	t.Parallel()
	const frames = 4000
	for _, numbers := range sendWithFaults(t, 54, air.Faults{Reorder: 0.1}, frames) {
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
		checkFraction(t, "overtaken", overtaken, frames, 0.1)
	}
}

// TCP would notice if a delayed frame lacked its checksum, which the kernel normally leaves to the card.
func TestTCPSurvivesTheDelayLine(t *testing.T) {
	t.Parallel()
	a := airtest.New(t, air.Config{Devices: 2, Rate: 54, IP: true})
	must.NoError(t, a.AllInRange())
	must.NoError(t, a.SetFaults(air.Faults{Duplicate: 0.1, Reorder: 1}))
	address := netip.AddrPortFrom(a.Device(1).Addr(), 7000).String()
	var listener net.Listener
	var client net.Conn
	must.NoError(t, a.Device(1).Do(func() (err error) { listener, err = net.Listen("tcp", address); return err }))
	defer listener.Close()
	must.NoError(t, a.Device(0).Do(func() (err error) { client, err = net.DialTimeout("tcp", address, timeout); return err }))
	defer client.Close()
	server, err := listener.Accept()
	must.NoError(t, err)
	defer server.Close()
	must.NoError(t, server.SetDeadline(time.Now().Add(timeout)))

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
