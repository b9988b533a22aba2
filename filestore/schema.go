package filestore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/bits-and-blooms/bitset"
	"golang.org/x/crypto/cryptobyte"

	"broadside/certs"
	"broadside/internal/base/bitrun"
)

// A bucket is one table of the index. Its name there is this one letter.
type bucket byte

const (
	bucketMeta          bucket = 'm' // the journal's position
	bucketProviders     bucket = 'k' // name and CA-signed record
	bucketSubscriptions bucket = 's'
	bucketFiles         bucket = 'f' // slot: presence, body, certificate
	bucketProofs        bucket = 'p' // slot: proof; apart, so that Open reads less
	bucketPartials      bucket = 'v' // body: certificate with proof, form, lone node, vector
)

// journaled are the buckets that cannot be had again from a peer safely.
var journaled = []bucket{bucketProviders, bucketSubscriptions, bucketFiles, bucketProofs}

var errDamaged = errors.New("damaged")

// unreadable explains an entry that has passed its checksum and does not parse. One
// that a later release wrote is not damage, and must not cause a rebuild.
func unreadable(what string, cause error) error {
	if errors.Is(cause, certs.ErrFormat) {
		return cause
	}
	return fmt.Errorf("%w %s: %w", errDamaged, what, cause)
}

// A change sets a key, or deletes it if the value is nil.
type change struct {
	bucket     bucket
	key, value []byte
}

func providerChange(p certs.Provider) change {
	return change{bucketProviders, []byte(p.Name), p.Marshal()}
}

func subscriptionsChange(patterns []string) change {
	value := []byte{}
	for _, p := range patterns {
		value = append(binary.BigEndian.AppendUint32(value, uint32(len(p))), p...)
	}
	return change{bucketSubscriptions, []byte("all"), value}
}

func parseSubscriptions(value cryptobyte.String) (patterns []string, err error) {
	for !value.Empty() {
		var size uint32
		var pattern []byte
		if !value.ReadUint32(&size) || !value.ReadBytes(&pattern, int(size)) {
			return nil, fmt.Errorf("%w subscriptions", errDamaged)
		}
		patterns = append(patterns, string(pattern))
	}
	return patterns, nil
}

// A slot is a file's key in the index. Files are numbered from 1 as they are first
// installed, so a batch of new ones lies on a few pages at the end. Keyed by FileID,
// each would rewrite a page of its own, and more branches the larger the index.
type slot uint64

func (n slot) key() []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

func parseSlot(key cryptobyte.String) (n slot, err error) {
	if !key.ReadUint64((*uint64)(&n)) || !key.Empty() || n == 0 {
		return 0, fmt.Errorf("%w key of a file entry", errDamaged)
	}
	return n, nil
}

// vacate returns the changes that delete a slot.
func (n slot) vacate() []change {
	return []change{{bucket: bucketFiles, key: n.key()}, {bucket: bucketProofs, key: n.key()}}
}

func fileChange(n slot, c *certs.Certificate, body bodyID, p presence) change {
	return change{bucketFiles, n.key(), append(append([]byte{byte(p)}, body[:]...), c.Marshal()...)}
}

func parseFile(value cryptobyte.String) (*entry, error) {
	var e entry
	if !value.ReadUint8((*uint8)(&e.presence)) || e.presence > damaged || !value.CopyBytes(e.body[:]) {
		return nil, fmt.Errorf("%w file entry", errDamaged)
	}
	c, err := certs.ParseCertificate(value)
	if err != nil {
		return nil, unreadable("file entry", err)
	}
	e.held = &c
	return &e, nil
}

func proofChange(n slot, c *certs.Signed) change {
	return change{bucketProofs, n.key(), append([]byte{}, c.Proof...)} // empty is not nil
}

func partialChange(p *partial, vector []byte) change {
	be, signed := binary.BigEndian, p.cert.Marshal()
	value := append(append(be.AppendUint16(nil, uint16(len(signed))), signed...), byte(p.form))
	value = append(be.AppendUint16(value, uint16(len(p.node))), p.node...)
	return change{bucketPartials, p.body[:], append(value, vector...)}
}

func parsePartial(key []byte, value cryptobyte.String) (*partial, error) {
	var signed, node cryptobyte.String
	var form uint8
	if len(key) != len(bodyID{}) || !value.ReadUint16LengthPrefixed(&signed) || !value.ReadUint8(&form) || !value.ReadUint16LengthPrefixed(&node) {
		return nil, fmt.Errorf("%w partial entry", errDamaged)
	}
	c, err := certs.ParseSigned(signed)
	if err != nil {
		return nil, unreadable("partial entry", err)
	}
	if certs.Form(form) >= c.Forms() {
		return nil, fmt.Errorf("%w partial entry: no form %d", errDamaged, form)
	}
	p := newPartial(c, certs.Form(form), bodyID(key))
	p.created, p.node, p.saved = true, bytes.Clone(node), append([]byte{}, value...)
	p.restore(p.saved)
	return p, nil
}

// marshalVector writes the first block and the end of each run of held blocks.
// Files arrive nearly in order, so this is short however large the file is.
func marshalVector(have *bitset.BitSet) []byte {
	b := []byte{}
	for first, end := range bitrun.From(have, 0) {
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, first), end)
	}
	return b
}

// progress returns the vector, less the blocks that have rotted. That of a complete part
// is followed by how far its recheck has come, so that short runs add up.
func (p *partial) progress() []byte {
	if len(p.rotten) > 0 {
		sound := p.have.Clone()
		for _, n := range p.rotten {
			sound.Clear(uint(n))
		}
		return marshalVector(sound)
	}
	vector := marshalVector(p.have)
	if next, ok := p.stale.NextSet(0); ok && next >= recheckSaved && p.complete() {
		vector = binary.BigEndian.AppendUint32(vector, uint32(next-next%recheckSaved))
	}
	return vector
}

// restore takes up what progress returned.
func (p *partial) restore(vector cryptobyte.String) {
	p.have.ClearAll()
	p.bytes = 0
	var first, end, last uint32
	for len(vector) >= 8 && vector.ReadUint32(&first) && vector.ReadUint32(&end) && first >= last {
		p.mark(first, min(end, p.layout.Blocks()))
		last = max(first, end)
	}
	p.stale, p.rotten = p.have.Clone(), nil
	var checked uint32
	if vector.ReadUint32(&checked) {
		for n := range min(checked, p.layout.Blocks()) {
			p.stale.Clear(uint(n))
		}
	}
}
