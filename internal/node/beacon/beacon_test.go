package beacon

import (
	"math/rand/v2"
	"testing"
	"time"

	"broadside/discovery"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/rawlink"
)

const ms = time.Millisecond

// A device is a Sender, with fakes of its inventory and of every peer's session.
type device struct {
	*Sender
	summary   discovery.Summary
	inRange   discovery.Crowd
	flooded   bool
	forgotten int
}

func (d *device) Summary() discovery.Summary                  { return d.summary }
func (d *device) TrustHash() [8]byte                          { return [8]byte{} }
func (d *device) SetCrowd(_ time.Duration, c discovery.Crowd) { d.inRange = c }
func (d *device) Crowd() discovery.Crowd                      { return d.inRange }
func (d *device) Heard(discovery.Beacon)                      {}
func (d *device) Forgotten()                                  { d.forgotten++ }
func (d *device) Greeted(time.Duration)                       {}
func (d *device) GreetingDeadline(bool) time.Duration         { return 0 }

func newDevice(files uint32) *device {
	d := &device{summary: discovery.Summary{Count: files}}
	d.Sender = New(Config{Inventory: d, Flooded: func() bool { return d.flooded }, Random: rand.New(rand.NewPCG(1, uint64(files)))}, rawlink.MaxFrame)
	return d
}

// meet adds a peer that has broadcast b.
func (d *device) meet(b discovery.Beacon) *Peer {
	p := new(Peer)
	d.Add(p, Deps{Session: d, HasRequests: func() bool { return false }})
	p.Handle(0, b)
	return p
}

func hello(t *testing.T, now time.Duration, p *Peer) discovery.Beacon {
	t.Helper()
	message := wire.Messages(p.AppendHello(now, nil))
	_, body, ok := message.Next()
	if !ok {
		t.Fatalf("no hello is due at %s", now)
	}
	return must.Get(discovery.ParseBeacon(body))
}

func TestTwoHellosEstablishAContact(t *testing.T) {
	a, b := newDevice(1), newDevice(2)
	b.SetMaxFrame(rawlink.MinFrame)
	bAtA, aAtB := a.meet(b.Beacon()), b.meet(a.Beacon())
	aAtB.Handle(0, hello(t, 0, bAtA))
	bAtA.Handle(0, hello(t, 0, aAtB))
	for _, p := range []*Peer{bAtA, aAtB} {
		if !p.Established() || p.HelloDeadline() != timing.Never || p.MaxFrame() != rawlink.MinFrame {
			t.Errorf("established: %t; next hello at %s; frames of %d", p.Established(), p.HelloDeadline(), p.MaxFrame())
		}
	}
	bAtA.Handle(0, discovery.Beacon{Contact: aAtB.hello.ours + 2})
	if a.forgotten != 1 {
		t.Error("the session was not told that the peer has restarted")
	}
}

func TestPeerWithTheSameFilesIsNotGreeted(t *testing.T) {
	d := newDevice(1)
	if at := d.meet(d.Beacon()).HelloDeadline(); at != timing.Never {
		t.Errorf("a hello is due at %s", at)
	}
}

func TestSilentAddressDrawsAFewHellos(t *testing.T) {
	p := newDevice(1).meet(discovery.Beacon{})
	count := 0
	for ; p.HelloDeadline() != timing.Never && count < 100; count++ {
		hello(t, max(p.HelloDeadline(), 0), p)
	}
	if count != helloTries {
		t.Errorf("it drew %d hellos", count)
	}
}

func TestNewsBringsTheBeaconForward(t *testing.T) {
	d := newDevice(1)
	d.Append(0, nil, false)
	d.Reschedule(time.Second)
	d.Announce(500 * ms)
	if got := d.Deadline(); got != 500*ms+changeDelay {
		t.Errorf("the beacon is due at %s", got)
	}
	d.Announce(10 * ms)
	if got := d.Deadline(); got != minGap {
		t.Errorf("just after a beacon, the next is due at %s", got)
	}
}

func crowdOf(size int) (*device, *Peer) {
	d := newDevice(1)
	for range size - 1 {
		d.meet(discovery.Beacon{})
	}
	return d, d.meet(discovery.Beacon{})
}

func TestOnlyAnImportUnsettlesADevice(t *testing.T) {
	for _, downloaded := range []bool{true, false} {
		d, _ := crowdOf(20)
		d.CountCrowd(settleTime)
		if d.inRange != (discovery.Crowd{Neighbours: 20, Unsettled: 20, Settled: true}) {
			t.Fatalf("the crowd is %+v", d.inRange)
		}
		if downloaded {
			d.NoteDownload(settleTime)
		}
		d.summary.Count++
		d.CountCrowd(settleTime + ms)
		if d.inRange.Settled != downloaded {
			t.Errorf("the new file was downloaded: %t; settled: %t", downloaded, d.inRange.Settled)
		}
	}
}

func TestFloodIsNoCrowd(t *testing.T) {
	d, _ := crowdOf(20)
	d.flooded = true
	d.CountCrowd(0)
	if d.inRange.Dense() || !d.inRange.Flooded {
		t.Errorf("the crowd is %+v", d.inRange)
	}
}

func TestWhatSilenceMeans(t *testing.T) {
	_, alone := crowdOf(1)
	_, inCrowd := crowdOf(20)
	for i, step := range []struct {
		p       *Peer
		silence time.Duration
		want    SilenceResult
	}{
		{alone, wire.PeerTimeout - ms, Unchanged}, {alone, wire.PeerTimeout, Gone},
		{inCrowd, wire.PeerTimeout, BecameDormant}, {inCrowd, crowdTimeout - ms, Unchanged}, {inCrowd, crowdTimeout, Gone},
	} {
		if got := step.p.NoteSilence(step.silence); got != step.want {
			t.Errorf("step %d: got %d, want %d", i, got, step.want)
		}
	}
}
