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

// These are the file that the liar lies about, and the seeds of its three contents.
const (
	target = "cameras.ov2"
	held   = "what the victim starts with"
	honest = "what the victim is to end with"
	poison = "what the victim must not take"
)

func targetFile(seed string) files { return files{target: generate(seed, 200*certs.BlockSize)} }

type lieCase struct {
	name   string
	reason string // the key in counters.refused that must grow
	// history is the versions that the trusted provider publishes, oldest first. The liar
	// has the poison if that is among them, and otherwise the honest copy.
	history []string
	// untrustedProvider, if set, names a provider under another CA. The liar then has the
	// poison from that provider.
	untrustedProvider string
	lie               lie
	refusals          uint64 // how many refusals to wait for after the first, so that the liar has tried again
}

var lieCases = []lieCase{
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
		name: "another CA", reason: "untrusted_provider", history: []string{held, honest}, untrustedProvider: "stranger",
		lie: func(kind byte, _ []byte) bool { return kind == wire.Providers },
	},
	{
		// Both the provider's record and its certificates are refused.
		name: "another CA, same provider name", reason: "untrusted_provider", history: []string{held, honest}, untrustedProvider: "maps",
		lie: onCertificate(func(*certs.Signed) {}), refusals: 1,
	},
	{name: "altered block", reason: "altered_block", history: []string{held, honest}, lie: alterBlocks},
}

// These are the radios of a test. The victim hears the liar, the bystander and, later, the
// honest source. Those three do not hear each other.
const (
	backendRadio = iota
	liarRadio
	victimRadio
	bystanderRadio
	sourceRadio
	radios
)

type lieTest struct {
	*world
	backend, victim, bystander, source *testbed.Device
	needles                            map[string][]byte // bytes that would show that a lie was stored or shared
}

func newLieTest(t *testing.T, d lieCase) *lieTest {
	t.Helper()
	w := newWorld(t, air.Config{Devices: radios, Rate: rate})
	sum := sha256.Sum256(targetFile(poison)[target])
	s := &lieTest{
		world: w, victim: w.device(victimRadio), bystander: w.device(bystanderRadio), source: w.device(sourceRadio),
		needles: map[string][]byte{"content": marker(poison), "certificate": sum[:]},
	}
	holders := map[string][]*testbed.Device{held: {s.victim}, honest: {s.source}}
	if d.untrustedProvider != "" {
		s.setUpUntrustedBackend(d.untrustedProvider)
	} else {
		s.backend = w.device(backendRadio)
		seed := honest
		if slices.Contains(d.history, poison) {
			seed = poison
		}
		holders[seed] = append(holders[seed], s.backend)
	}
	for _, seed := range d.history {
		w.publish(w.maps, targetFile(seed))
		for _, holder := range holders[seed] {
			must.NoError(t, holder.Import(w.ctx, w.maps))
		}
	}
	return s
}

func (s *lieTest) setUpUntrustedBackend(name string) {
	s.t.Helper()
	ca := s.newCA("other")
	s.issue(ca, name)
	provider := s.issue(ca, name) // a second key, which would outrank the honest one
	s.publish(provider, targetFile(poison))
	s.backend = s.deviceUnder(ca, backendRadio)
	must.NoError(s.t, s.backend.Import(s.ctx, provider))

	key, err := os.ReadFile(provider.Key)
	must.NoError(s.t, err)
	signer, err := certs.ParseSigner(key)
	must.NoError(s.t, err)
	s.needles["provider record"] = signer.Provider().Marshal()
}

func TestLiesAreRefusedAndTheHonestCopyArrives(t *testing.T) {
	t.Parallel()
	for _, d := range lieCases {
		t.Run(d.name, func(t *testing.T) {
			t.Parallel()
			s := newLieTest(t, d)
			heard := sniff(t, s.bystander.Radio)
			liar := startLiar(t, s.backend.Radio, s.air.Device(liarRadio), s.victim.Radio, d.lie)
			s.start(s.backend, s.victim, s.bystander, s.source)

			pairs := []air.Pair{{backendRadio, liarRadio}, {liarRadio, victimRadio}, {victimRadio, bystanderRadio}}
			must.NoError(t, s.air.InRange(pairs...))
			s.await(s.victim, "a count of "+d.reason, func(now status.Status) bool {
				return liar.lies.Load() > 0 && now.Counters.Refused[d.reason] > d.refusals
			})
			s.awaitFiles(s.victim, targetFile(held).sums("maps"))
			s.awaitFiles(s.bystander, targetFile(held).sums("maps"))

			must.NoError(t, s.air.InRange(append(pairs, air.Pair{victimRadio, sourceRadio})...))
			s.awaitFiles(s.victim, targetFile(honest).sums("maps"))
			s.awaitFiles(s.bystander, targetFile(honest).sums("maps"))
			end := s.await(s.victim, "the liar to be in range still", func(now status.Status) bool { return now.Peers == 3 })
			t.Logf("%d lies were told; refused: %v", liar.lies.Load(), end.Counters.Refused)
			for reason, count := range s.status(s.bystander).Counters.Refused {
				if count > 0 {
					t.Errorf("the victim shared something that the bystander refused as %s", reason)
				}
			}
			s.stop(s.backend, s.victim, s.bystander, s.source)
			s.expectNoLieSpread(heard().from(s.victim.Radio.MAC()))
		})
	}
}

func (s *lieTest) expectNoLieSpread(fromVictim capture) {
	s.t.Helper()
	sum := sha256.Sum256(targetFile(honest)[target])
	for _, needle := range [][]byte{marker(honest), sum[:]} {
		if !fromVictim.carries(needle) || !s.storeContains(s.victim, needle) {
			s.t.Fatal("the search does not find the honest copy, so it would miss the false one too")
		}
	}
	for what, needle := range s.needles {
		if fromVictim.carries(needle) {
			s.t.Errorf("the victim sent the liar's %s", what)
		}
		for who, d := range map[string]*testbed.Device{"victim": s.victim, "bystander": s.bystander, "source": s.source} {
			if s.storeContains(d, needle) {
				s.t.Errorf("the %s stored the liar's %s", who, what)
			}
		}
	}
}
