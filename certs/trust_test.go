package certs

import (
	"fmt"
	"slices"
	"testing"

	"broadside/internal/test/must"
)

func TestOneSignatureCheckForABatch(t *testing.T) {
	for _, count := range []int{1, 2, 3, 5, 7, 8, 9, 1000} {
		_, signer, trust := newProvider()
		before := trust.Signatures()
		for _, c := range signFiles(signer, count) {
			wantErr(t, c.Name, trust.Check(must.Get(ParseSigned(c.Marshal()))), nil)
		}
		if got := trust.Signatures() - before; got != 1 {
			t.Errorf("a batch of %d took %d signature checks", count, got)
		}
	}
}

func TestEveryAlteredByteOfACertificateIsRefused(t *testing.T) {
	_, signer, trust := newProvider()
	for _, c := range signFiles(signer, 3) {
		wantErr(t, "unaltered", trust.Check(c), nil) // the batch is now in the cache
		refuse := func(at int, b []byte) {
			if got, err := ParseSigned(b); err == nil && trust.Check(got) == nil {
				t.Errorf("%s passes with a change at byte %d", c.Name, at)
			}
		}
		b := c.Marshal()
		eachAlteration(b, refuse)
		for size := range b {
			refuse(size, b[:size])
		}
		refuse(len(b), append(b, 0))
	}
}

func TestEveryAlteredByteOfARecordIsRefused(t *testing.T) {
	ca, signer, _ := newProvider()
	eachAlteration(signer.Provider().Marshal(), func(at int, b []byte) {
		if p, err := ParseProvider(b); err == nil {
			if added, err := NewTrust(ca.Authority()).Add(p); added || err == nil {
				t.Errorf("a record passes with byte %d changed", at)
			}
		}
	})
}

func TestAProviderCannotSignForAnother(t *testing.T) {
	ca, maps, trust := newProvider()
	fuel := must.Get(ca.Issue(seededRandom(4), "fuel", 1))
	must.Get(trust.Add(fuel.Provider()))
	c := signFiles(&Signer{key: fuel.key, record: maps.Provider()}, 1)[0]
	wantErr(t, "under another's key", trust.Check(c), ErrForged)

	honest := signFiles(maps, 2)
	honest[0].Proof = honest[1].Proof
	wantErr(t, "with another's proof", trust.Check(honest[0]), ErrForged)
}

func TestKeysAreReplacedAndRevoked(t *testing.T) {
	ca, first, trust := newProvider()
	second := must.Get(ca.Issue(seededRandom(4), "maps", 256))
	old, next := signFiles(first, 1)[0], signFiles(second, 1)[0]
	for _, step := range []struct {
		what      string
		record    Provider
		added     bool
		old, next error
	}{
		{"the same record", first.Provider(), false, nil, ErrUntrusted},
		{"a revocation", ca.Revoke(first.Provider()), true, ErrRetired, ErrUntrusted},
		{"the record from before it", first.Provider(), false, ErrRetired, ErrUntrusted},
		{"a higher serial", second.Provider(), true, ErrRetired, nil},
		{"the old key's revocation", ca.Revoke(first.Provider()), false, ErrRetired, nil},
		{"the new key's revocation", ca.Revoke(second.Provider()), true, ErrRetired, ErrRetired},
	} {
		before := trust.Signatures()
		if added := must.Get(trust.Add(step.record)); added != step.added || !added && trust.Signatures() != before {
			t.Errorf("%s: added %v after %d signature checks", step.what, added, trust.Signatures()-before)
		}
		wantErr(t, step.what+", old key", trust.Check(old), step.old)
		wantErr(t, step.what+", old key alone", trust.CheckKey(&old.Certificate), step.old)
		wantErr(t, step.what+", new key", trust.Check(next), step.next)
	}
}

func TestSeveralCAs(t *testing.T) {
	ca, signer, trust := newProvider()
	other := must.Get(NewCA(seededRandom(4)))
	competitor := must.Get(other.Issue(seededRandom(5), "maps", 1))
	_, err := trust.Add(competitor.Provider())
	wantErr(t, "record under an unknown CA", err, ErrUntrusted)
	wantErr(t, "certificate under an unknown CA", trust.Check(signFiles(competitor, 1)[0]), ErrUntrusted)

	a, b := NewTrust(ca.Authority(), other.Authority()), NewTrust(ca.Authority(), other.Authority())
	records := []Provider{signer.Provider(), competitor.Provider()}
	for i := range records {
		must.Get(a.Add(records[i]))
		must.Get(b.Add(records[1-i]))
	}
	if !slices.Equal(a.Providers(), b.Providers()) {
		t.Error("which of two keys with one serial wins depends on the order of arrival")
	}
	successor := must.Get(other.Issue(seededRandom(6), "maps", 2))
	must.Get(a.Add(successor.Provider()))
	wantErr(t, "a new CA carries on the serials", a.Check(signFiles(successor, 1)[0]), nil)
}

func TestTrustIsBounded(t *testing.T) {
	ca, signer, trust := newProvider()
	record := signer.Provider()
	for i := 1; i <= MaxProviders; i++ {
		record.Name = fmt.Sprint("p", i)
		if _, err := trust.Add(ca.sign(record)); (err != nil) != (i == MaxProviders) {
			t.Fatalf("provider %d: %v", i+1, err)
		}
	}
	if !must.Get(trust.Add(ca.Revoke(signer.Provider()))) {
		t.Error("a full table refuses a revocation")
	}
	for i := range uint32(2 * maxBatches) {
		trust.markChecked(signedBatch{batch: batch{count: i}})
	}
	if len(trust.checked) > maxBatches {
		t.Errorf("%d batches are cached", len(trust.checked))
	}
}
