package certs

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

// MaxProviders is the largest number of provider records that a Trust holds.
const MaxProviders = 1024

// maxBatches bounds the cache of checked signatures.
const maxBatches = 1024

// A Trust holds the trusted CAs and the highest-ranking record of each provider, and
// checks certificates against them. It is safe for concurrent use, and holds no lock while
// it verifies a signature.
type Trust struct {
	signatures atomic.Uint64
	revision   atomic.Uint64

	mu          sync.Mutex
	authorities map[KeyID]Authority
	providers   map[string]trustedProvider
	checked     map[signedBatch]struct{} // the batches whose signatures have been verified
}

type trustedProvider struct {
	Provider
	id KeyID // the result of Provider.Key, cached
}

type signedBatch struct {
	batch
	key [ed25519.PublicKeySize]byte
}

// NewTrust returns a Trust in the given CAs. Provider names are common to all the CAs, so
// a record from one CA can replace a record from another.
func NewTrust(authorities ...Authority) *Trust {
	t := &Trust{providers: map[string]trustedProvider{}, checked: map[signedBatch]struct{}{}}
	t.SetAuthorities(authorities...)
	return t
}

// SetAuthorities replaces the CAs, and drops the records of any CA that is no longer among
// them.
func (t *Trust) SetAuthorities(authorities ...Authority) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.authorities = map[KeyID]Authority{}
	for _, a := range authorities {
		t.authorities[a.id()] = a
	}
	for name, p := range t.providers {
		if _, kept := t.authorities[p.ca]; !kept {
			delete(t.providers, name)
			t.revision.Add(1)
		}
	}
}

// Add verifies and stores a provider record, and reports whether that changed what is
// known. A record that does not outrank the known one is ignored without a signature
// check.
func (t *Trust) Add(p Provider) (bool, error) {
	t.mu.Lock()
	ca, err := t.authorityOf(p)
	t.mu.Unlock()
	if err != nil {
		return false, err
	}
	if known, ok := t.provider(p.Name); ok && !p.Outranks(known.Provider) {
		return false, nil
	}
	valid := t.verify(ca[:], p.appendBody([]byte(contextProvider)), p.signature[:])
	if !valid {
		return false, fmt.Errorf("record of provider %s: %w", p.Name, ErrForged)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, err := t.authorityOf(p); err != nil {
		return false, err // the CA was removed during the signature check
	}
	known, ok := t.providers[p.Name]
	if ok && !p.Outranks(known.Provider) {
		return false, nil
	}
	if !ok && len(t.providers) >= MaxProviders {
		return false, fmt.Errorf("provider %s: the limit of %d providers is reached", p.Name, MaxProviders)
	}
	t.providers[p.Name] = trustedProvider{Provider: p, id: p.Key()}
	t.revision.Add(1)
	return true, nil
}

// authorityOf returns the trusted CA that p names as its signer. The caller holds mu.
func (t *Trust) authorityOf(p Provider) (Authority, error) {
	ca, ok := t.authorities[p.ca]
	if !ok {
		return ca, fmt.Errorf("provider %s: %w", p.Name, ErrUntrusted)
	}
	return ca, nil
}

// Revision returns a number that grows whenever Providers changes.
func (t *Trust) Revision() uint64 { return t.revision.Load() }

// Providers returns the highest-ranking record of each provider, sorted by name.
func (t *Trust) Providers() []Provider {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := make([]Provider, 0, len(t.providers))
	for _, p := range t.providers {
		all = append(all, p.Provider)
	}
	slices.SortFunc(all, func(a, b Provider) int { return strings.Compare(a.Name, b.Name) })
	return all
}

// CheckKey returns nil if c names its provider's current key. It verifies no signature, so
// it is only for certificates that have passed Check before.
func (t *Trust) CheckKey(c *Certificate) error {
	_, err := t.signerOf(c)
	return err
}

// Check returns nil if c was signed by its provider's current key.
func (t *Trust) Check(c *Signed) error {
	p, err := t.signerOf(&c.Certificate)
	if err != nil {
		return err
	}
	b, ok := c.batch()
	if ok && t.wasChecked(signedBatch{b, p.key}) {
		return nil
	}
	if ok {
		ok = t.verify(p.key[:], b.message(), b.signature[:])
	}
	if !ok {
		return fmt.Errorf("certificate of %s %q: %w", c.Provider, c.Name, ErrForged)
	}
	t.markChecked(signedBatch{b, p.key})
	return nil
}

// NeedsSignature reports whether Check would have to verify a signature for c. On a small
// device, that takes a thousand times as long as the rest of Check.
func (t *Trust) NeedsSignature(c *Signed) bool {
	p, err := t.signerOf(&c.Certificate)
	if err != nil {
		return false
	}
	b, ok := c.batch()
	return ok && !t.wasChecked(signedBatch{b, p.key})
}

// Signatures returns how many signatures have been verified. They are the main cost of a
// Trust on a slow device.
func (t *Trust) Signatures() uint64 { return t.signatures.Load() }

func (t *Trust) verify(key ed25519.PublicKey, message, signature []byte) bool {
	t.signatures.Add(1)
	return ed25519.Verify(key, message, signature)
}

func (t *Trust) signerOf(c *Certificate) (trustedProvider, error) {
	p, ok := t.provider(c.Provider)
	switch {
	case ok && c.KeySerial == p.KeySerial && c.Key == p.id && !p.Revoked:
		return p, nil
	case ok && (c.KeySerial < p.KeySerial || c.KeySerial == p.KeySerial && p.Revoked):
		return p, fmt.Errorf("key %d of provider %s: %w", c.KeySerial, c.Provider, ErrRetired)
	}
	return p, fmt.Errorf("key %d of provider %s: %w", c.KeySerial, c.Provider, ErrUntrusted)
}

func (t *Trust) provider(name string) (trustedProvider, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p, ok := t.providers[name]
	return p, ok
}

func (t *Trust) wasChecked(b signedBatch) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, ok := t.checked[b]
	return ok
}

func (t *Trust) markChecked(b signedBatch) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.checked) >= maxBatches {
		clear(t.checked)
	}
	t.checked[b] = struct{}{}
}
