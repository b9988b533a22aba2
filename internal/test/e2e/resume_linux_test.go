package e2e

import (
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

// A sender whose peer vanishes still sends what was on order, up to 1.7 MB. That counts as
// sent twice, so the limit of 5% can be met only for files of over about 40 MB.
const resumeSize = 64_000_000

func TestTransferResumesFromAnotherPeer(t *testing.T) {
	t.Parallel()
	const receiverRadio, first, second = 0, 1, 2
	for _, c := range []struct {
		name     string
		cutFirst bool
		mtu      map[int]int
	}{
		{name: "killed while data flows"},
		{name: "killed after the cut", cutFirst: true},
		{name: "killed while data flows, 1500 then 2304", mtu: map[int]int{first: 1500}},
		{name: "killed after the cut, 2304 then 1500", cutFirst: true, mtu: map[int]int{second: 1500}},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, air.Config{Devices: 3, MTU: c.mtu, Rate: rate})
			receiver, senders := w.device(receiverRadio), []*testbed.Device{w.device(first), w.device(second)}
			want := w.publishLarge(resumeSize)
			for _, d := range senders {
				must.NoError(t, d.Import(w.ctx, w.maps))
			}
			w.start(receiver, senders[0], senders[1])

			must.NoError(t, w.air.InRange(air.Pair{receiverRadio, first}))
			before := w.await(receiver, "part of the file", func(s status.Status) bool { return s.Bytes.Received > resumeSize*2/5 })
			if c.cutFirst {
				must.NoError(t, w.air.NoneInRange())
			}
			receiver.Kill()
			must.NoError(t, w.air.NoneInRange())

			w.start(receiver)
			list, err := receiver.Files(w.ctx)
			must.NoError(t, err)
			if len(list.Files) != 1 || list.Files[0].State != status.Partial || len(sumsOnDisk(t, receiver.FilesDir())) > 0 {
				t.Fatalf("after the restart, want one partial file and none in view; got %+v", list.Files)
			}
			t.Logf("%d bytes were seen to arrive before the kill; the restart found %d", before.Bytes.Received, list.Files[0].Incoming.Received)

			must.NoError(t, w.air.InRange(air.Pair{receiverRadio, second}))
			w.awaitFiles(receiver, want)
			w.stop(receiver)
			w.expectLittleSentTwice(senders)
			w.stop(senders...)
		})
	}
}

// expectLittleSentTwice checks that under 5% of the file was sent twice. Everything beyond
// the file's size counts, even the first copy of the hash tree (0.7%). It also checks the
// senders' counters against the channel's.
func (w *world) expectLittleSentTwice(senders []*testbed.Device) {
	w.t.Helper()
	var sent, onAir float64
	for _, d := range senders {
		sent += float64(w.await(d, "its peer to go", alone).Bytes.Sent)
		count, err := d.Radio.Sent()
		must.NoError(w.t, err)
		onAir += float64(count.Bytes)
	}
	twice := sent/resumeSize - 1
	w.t.Logf("%.0f bytes were sent for a file of %d: %.2f%% more; with headers and beacons %.2f%% more",
		sent, resumeSize, 100*twice, 100*(onAir/resumeSize-1))
	if twice < 0 || twice >= 0.05 {
		w.t.Errorf("%.2f%% of the file was sent twice; want under 5%%", 100*twice)
	}
	const headers = 1.03
	if onAir > sent*headers {
		w.t.Errorf("the senders count %.0f bytes, but the channel carried %.0f of theirs", sent, onAir)
	}
}
