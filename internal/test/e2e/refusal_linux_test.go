package e2e

import (
	"crypto/sha256"
	"os"
	"slices"
	"testing"

	"broadside/certs"
	"broadside/internal/proto/wire"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

// The file that is lied about, and the seeds of its three contents.
const (
	target = "cameras.ov2"
	held   = "what the victim starts with"
	honest = "what the victim is to end with"
	poison = "what the victim must not take"
)

func edition(seed string) files { return files{target: generate(seed, 200*certs.BlockSize)} }

type deceit struct {
	name   string
	reason string // in counters.refused
	// history is the trusted provider's versions, oldest first. The liar has the
	// poison if that is among them, and otherwise the honest copy.
	history []string
	// stranger, if set, is a provider under another CA whose poison the liar has.
	stranger string
	lie      lie
	refusals uint64 // to wait for beyond the first, so that the liar has had another try
}

var deceits = []deceit{
	{
		name: "bad signature", reason: "forged_certificate", history: []string{held, honest, poison},
		lie: onCertificate(func(c *certs.Signed) { c.Proof[len(c.Proof)-40] ^= 1 }), refusals: 1,
	},
	{
		name: "altered field", reason: "forged_certificate", history: []string{held, honest, poison},
		lie: onCertificate(func(c *certs.Signed) { c.Version += 1000 }), refusals: 1,
	},
	{name: "older certificate", reason: "older_certificate", history: []string{poison, held, honest}, lie: claimNewer},
	{
		name: "another CA", reason: "untrusted_provider", history: []string{held, honest}, stranger: "stranger",
		lie: func(kind byte, _ []byte) bool { return kind == wire.Providers },
	},
	{
		// Both the provider's record and its certificates are refused.
		name: "another CA, same provider name", reason: "untrusted_provider", history: []string{held, honest}, stranger: "maps",
		lie: onCertificate(func(*certs.Signed) {}), refusals: 1,
	},
	{name: "altered block", reason: "altered_block", history: []string{held, honest}, lie: alterBlocks},
}

// The radios of a scene. The victim hears the liar, the bystander and, later, the
// honest source; none of those hear each other.
const (
	voiceRadio = iota
	liarRadio
	victimRadio
	bystanderRadio
	sourceRadio
	radios
)

type scene struct {
	*world
	voice, victim, bystander, source *testbed.Device
	traces                           map[string][]byte // by which the lie would be known
}

func newScene(t *testing.T, d deceit) *scene {
	t.Helper()
	w := newWorld(t, air.Config{Devices: radios, Rate: rate})
	sum := sha256.Sum256(edition(poison)[target])
	s := &scene{
		world: w, victim: w.device(victimRadio), bystander: w.device(bystanderRadio), source: w.device(sourceRadio),
		traces: map[string][]byte{"content": mark(poison), "certificate": sum[:]},
	}
	holders := map[string][]*testbed.Device{held: {s.victim}, honest: {s.source}}
	if d.stranger != "" {
		s.castStranger(d.stranger)
	} else if s.voice = w.device(voiceRadio); slices.Contains(d.history, poison) {
		holders[poison] = append(holders[poison], s.voice)
	} else {
		holders[honest] = append(holders[honest], s.voice)
	}
	for _, seed := range d.history {
		w.publish(w.maps, edition(seed))
		for _, holder := range holders[seed] {
			must.NoError(t, holder.Import(w.ctx, w.maps))
		}
	}
	return s
}

func (s *scene) castStranger(name string) {
	s.t.Helper()
	ca := s.newCA("other")
	s.issue(ca, name)
	provider := s.issue(ca, name) // a second key, which would outrank the honest one
	s.publish(provider, edition(poison))
	s.voice = s.deviceUnder(ca, voiceRadio)
	must.NoError(s.t, s.voice.Import(s.ctx, provider))

	key, err := os.ReadFile(provider.Key)
	must.NoError(s.t, err)
	signer, err := certs.ParseSigner(key)
	must.NoError(s.t, err)
	s.traces["provider record"] = signer.Provider().Marshal()
}

func TestLiesAreRefusedAndTheHonestCopyArrives(t *testing.T) {
	t.Parallel()
	for _, d := range deceits {
		t.Run(d.name, func(t *testing.T) {
			t.Parallel()
			s := newScene(t, d)
			heard := sniff(t, s.bystander.Radio)
			liar := startLiar(t, s.voice.Radio, s.air.Device(liarRadio), s.victim.Radio, d.lie)
			s.start(s.voice, s.victim, s.bystander, s.source)

			pairs := []air.Pair{{voiceRadio, liarRadio}, {liarRadio, victimRadio}, {victimRadio, bystanderRadio}}
			must.NoError(t, s.air.InRange(pairs...))
			s.await(s.victim, "a count of "+d.reason, func(now status.Status) bool {
				return liar.lies.Load() > 0 && now.Counters.Refused[d.reason] > d.refusals
			})
			s.awaitFiles(s.victim, edition(held).sums("maps"))
			s.awaitFiles(s.bystander, edition(held).sums("maps"))

			must.NoError(t, s.air.InRange(append(pairs, air.Pair{victimRadio, sourceRadio})...))
			s.awaitFiles(s.victim, edition(honest).sums("maps"))
			s.awaitFiles(s.bystander, edition(honest).sums("maps"))
			end := s.await(s.victim, "the liar to be in range still", func(now status.Status) bool { return now.Peers == 3 })
			t.Logf("%d lies were told; refused: %v", liar.lies.Load(), end.Counters.Refused)
			for reason, count := range s.status(s.bystander).Counters.Refused {
				if count > 0 {
					t.Errorf("the victim passed on something that the bystander refused as %s", reason)
				}
			}
			s.stop(s.voice, s.victim, s.bystander, s.source)
			s.expectNoTrace(heard().from(s.victim.Radio.MAC()))
		})
	}
}

func (s *scene) expectNoTrace(fromVictim capture) {
	s.t.Helper()
	sum := sha256.Sum256(edition(honest)[target])
	for _, trace := range [][]byte{mark(honest), sum[:]} {
		if !fromVictim.carries(trace) || !s.stores(s.victim, trace) {
			s.t.Fatal("the search does not find the honest copy, so it cannot speak for the other")
		}
	}
	for what, trace := range s.traces {
		if fromVictim.carries(trace) {
			s.t.Errorf("the victim sent the liar's %s", what)
		}
		for who, d := range map[string]*testbed.Device{"victim": s.victim, "bystander": s.bystander, "source": s.source} {
			if s.stores(d, trace) {
				s.t.Errorf("the %s stored the liar's %s", who, what)
			}
		}
	}
}
