package admission

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"broadside/discovery"
	"broadside/internal/node/monitor"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/rawlink"
)

const ms = time.Millisecond

// A fakePeer is a Peer with the other parts' answers about it.
type fakePeer struct {
	Peer
	uploading bool
	backlog   int
}

func (p *fakePeer) HasOrder(time.Duration) bool      { return p.uploading }
func (p *fakePeer) Acknowledging(time.Duration) bool { return p.uploading }
func (p *fakePeer) Oversupplied() bool               { return false }
func (p *fakePeer) Sent() (uint64, int)              { return 0, 0 }
func (p *fakePeer) Downloading() bool                { return false }
func (p *fakePeer) Received() (uint64, int)          { return 0, 0 }

func address(i int) rawlink.Addr { return rawlink.Addr{2, 4: byte(i >> 8), 5: byte(i)} }

// withPeers returns a Controller whose peers were all met and last heard at time 0.
func withPeers(count int) (*Controller, []*fakePeer) {
	c := New(rand.New(rand.NewPCG(1, 1)), monitor.New(slog.New(slog.DiscardHandler), nil))
	peers := make([]*fakePeer, count)
	for i := range peers {
		p := new(fakePeer)
		c.Add(0, &p.Peer, address(i), Deps{Uploads: p, Downloads: p, Dormant: func() bool { return false }, Backlog: func() int { return p.backlog }})
		peers[i] = p
	}
	return c, peers
}

// challenges returns the frame of challenges and answers that is waiting.
func challenges(now time.Duration, c *Controller) wire.Messages {
	frame := c.AppendChallenges(now, wire.NewFrame(nil), discovery.Beacon{}, 12)
	wire.Seal(frame)
	return must.Get(wire.Parse(frame))
}

func TestFullTableBeginsAFloodAndKeepsOnlyTransfers(t *testing.T) {
	c, peers := withPeers(maxPeers)
	peers[7].uploading = true
	admitted, evict := c.Admit(0, address(1000), false)
	if admitted || !c.Flooded() || !evict.FloodBegan || len(evict.Peers) != maxPeers-1 || slices.Contains(evict.Peers, address(7)) {
		t.Errorf("admitted: %t; flooded: %t; %d peers are evicted", admitted, c.Flooded(), len(evict.Peers))
	}
}

func TestInAFloodOnlyTheChallengedAddressGetsIn(t *testing.T) {
	c, _ := withPeers(0)
	c.beginFlood(0)
	self, honest, other := address(1), address(2), address(3)
	if admitted, _ := c.Admit(0, honest, false); admitted || c.ChallengeDeadline() > 0 {
		t.Fatal("a stranger was admitted, or was not challenged")
	}
	stranger, _ := withPeers(0)
	stranger.HandleChallenge(honest, self, challenges(0, c))
	answer := challenges(0, stranger)
	if c.HandleChallenge(self, other, answer) {
		t.Error("another address could use the answer")
	}
	if admitted, _ := c.Admit(0, honest, c.HandleChallenge(self, honest, answer)); !admitted {
		t.Error("the answer was not accepted")
	}
}

func TestWhoMakesWayInAFullTable(t *testing.T) {
	c, peers := withPeers(maxPeers)
	c.flood.active = true
	for _, p := range peers {
		p.uploading = true
	}
	expect := func(want ...rawlink.Addr) {
		t.Helper()
		if admitted, evict := c.Admit(10*ms, address(1000), true); admitted != (len(want) > 0) || !slices.Equal(evict.Peers, want) {
			t.Errorf("admitted: %t; evicted %v, want %v", admitted, evict.Peers, want)
		}
	}
	expect()
	peers[3].uploading, peers[4].uploading = false, false
	peers[3].Heard(5 * ms)
	expect(address(4))
	peers[3].Penalize(5 * ms)
	expect(address(3))
}

func TestSuspectsBeginAFloodThatEndsByItself(t *testing.T) {
	few, _ := withPeers(maxSuspects - 1)
	many, _ := withPeers(maxSuspects)
	for _, step := range []struct {
		c    *Controller
		at   time.Duration
		want bool
	}{{few, longSilence, false}, {many, longSilence - ms, false}, {many, longSilence, true}, {many, longSilence + maxFloodTail - ms, true}, {many, longSilence + maxFloodTail, false}} {
		step.c.ReviewFlood(step.at, discovery.Crowd{})
		if step.c.Flooded() != step.want {
			t.Errorf("with %d silent peers at %s, flooded is %t", len(step.c.peers), step.at, !step.want)
		}
	}
}

func TestCrowdThatAnswersNoChallengeIsAFlood(t *testing.T) {
	for _, answers := range []bool{true, false} {
		c, peers := withPeers(20)
		for now := time.Duration(0); now < 3500*ms; now += 100 * ms {
			c.ReviewFlood(now, discovery.Crowd{Neighbours: len(peers)})
			if answers && c.ChallengeDeadline() <= now {
				challenges(now, c)
				peers[0].AnsweredChallenge()
			}
		}
		if c.Flooded() == answers {
			t.Errorf("the crowd answers: %t; flooded: %t", answers, c.Flooded())
		}
	}
}

func TestEachPenaltyTakesLongerToLift(t *testing.T) {
	_, peers := withPeers(1)
	p, now := peers[0], time.Second
	for _, want := range []int{5, 10, 20, 40, 80, 80} {
		p.Penalize(now)
		beacons := 0
		for ; p.Reputation(now).Penalized; beacons++ {
			now += minBeaconGap
			p.NoteBeacon(now)
			p.NoteBeacon(now) // A burst of beacons must count as one.
		}
		if beacons != want {
			t.Errorf("the penalty was lifted after %d beacons, want %d", beacons, want)
		}
	}
	p.Ban(now)
	p.NoteVerifiedBlock()
	if p.Reputation(now).Penalized || !p.Banned(now+banTime-ms) || p.Banned(now+banTime) {
		t.Error("a verified block must end the penalty, and only time the block")
	}
}

func TestIdlePeerGetsATwelfthOfTheChannelBesideATransfer(t *testing.T) {
	for _, transfer := range []bool{false, true} {
		c, peers := withPeers(2)
		peers[0].uploading = transfer
		c.ReviewAirtime(0)
		frames, want := 0, 12_000
		if transfer {
			want = maxFreeFrames + 50 + 1000
		}
		for now := time.Duration(0); now < 12*time.Second; now += ms {
			if peers[1].ControlAllowedAt(now) <= now {
				peers[1].ChargeControl(now, ms)
				frames++
			}
			if transfer && peers[0].DataAllowedAt(now) > now {
				t.Fatal("the transfer was held back")
			}
		}
		if frames < want-10 || frames > want {
			t.Errorf("beside a transfer: %t; the peer had %d frames of 1 ms in 12 s, want %d", transfer, frames, want)
		}
	}
}

func TestInAFloodEachFrameEarnsOneReply(t *testing.T) {
	c, peers := withPeers(1)
	c.flood.active = true
	p := peers[0]
	p.Heard(0)
	replies := 0
	for ; p.ControlAllowedAt(0) != timing.Never && replies < 100; replies++ {
		p.ChargeControl(0, ms)
	}
	if replies != firstFloodCredit+1 {
		t.Errorf("one frame drew %d", replies)
	}
}

func TestFullBacklogRefusesOnlyIdlePeersThatHaveAnswersWaiting(t *testing.T) {
	c, peers := withPeers(3)
	peers[0].backlog = maxBacklog
	peers[1].backlog, peers[1].uploading = minPeerBacklog, true
	c.ReviewAirtime(0)
	for i, want := range []error{wire.ErrTooManyRequests, nil, nil} {
		if err := peers[i].AdmitRequest(0); !errors.Is(err, want) {
			t.Errorf("peer %d got %v, want %v", i, err, want)
		}
	}
}
