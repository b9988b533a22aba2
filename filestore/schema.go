package filestore

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/bits-and-blooms/bitset"
	"golang.org/x/crypto/cryptobyte"

	"broadside/certs"
)

// A bucket is one table of the index. Its name there is this one letter.
type bucket byte

const (
	bucketMeta          bucket = 'm' // the journal's position
	bucketProviders     bucket = 'k' // name and CA-signed record
	bucketSubscriptions bucket = 's'
	bucketFiles         bucket = 'f' // FileID: presence, body, certificate
	bucketProofs        bucket = 'p' // FileID: proof; apart, so that Open reads less
	bucketPartials      bucket = 'v' // body: certificate with proof, vector
)

// journaled are the buckets that cannot be had again from a peer safely.
var journaled = []bucket{bucketProviders, bucketSubscriptions, bucketFiles, bucketProofs}

var errDamaged = errors.New("damaged")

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

func fileChange(c *certs.Certificate, body bodyID, p presence) change {
	id, value := c.FileID(), []byte{byte(p)}
	return change{bucketFiles, id[:], append(append(value, body[:]...), c.Marshal()...)}
}

func parseFile(value cryptobyte.String) (*entry, error) {
	var e entry
	if !value.ReadUint8((*uint8)(&e.presence)) || e.presence > damaged || !value.CopyBytes(e.body[:]) {
		return nil, fmt.Errorf("%w file entry", errDamaged)
	}
	c, err := certs.ParseCertificate(value)
	if err != nil {
		return nil, fmt.Errorf("%w file entry: %w", errDamaged, err)
	}
	e.held = &c
	return &e, nil
}

func proofChange(id certs.FileID, c *certs.Signed) change {
	return change{bucketProofs, id[:], c.Proof}
}

func partialChange(body bodyID, c *certs.Signed, vector []byte) change {
	signed := c.Marshal()
	value := binary.BigEndian.AppendUint16(nil, uint16(len(signed)))
	return change{bucketPartials, body[:], append(append(value, signed...), vector...)}
}

func parsePartial(key []byte, value cryptobyte.String) (*partial, error) {
	var signed cryptobyte.String
	if len(key) != len(bodyID{}) || !value.ReadUint16LengthPrefixed(&signed) {
		return nil, fmt.Errorf("%w partial entry", errDamaged)
	}
	c, err := certs.ParseSigned(signed)
	if err != nil {
		return nil, fmt.Errorf("%w partial entry: %w", errDamaged, err)
	}
	p := newPartial(c, bodyID(key))
	p.created, p.saved = true, append([]byte{}, value...)
	p.restore(p.saved)
	return p, nil
}

// marshalVector writes the first block and the end of each run of held blocks.
// Files arrive nearly in order, so this is short however large the file is.
func marshalVector(have *bitset.BitSet) []byte {
	b := []byte{}
	for first, ok := have.NextSet(0); ok; first, ok = have.NextSet(first) {
		b = binary.BigEndian.AppendUint32(b, uint32(first))
		if first, ok = have.NextClear(first); !ok {
			first = have.Len()
		}
		b = binary.BigEndian.AppendUint32(b, uint32(first))
	}
	return b
}

// restore sets the partial's progress to what marshalVector wrote.
func (p *partial) restore(vector cryptobyte.String) {
	p.have.ClearAll()
	p.bytes = 0
	var first, end, last uint32
	for vector.ReadUint32(&first) && vector.ReadUint32(&end) && first >= last {
		p.mark(first, min(end, p.layout.Blocks()))
		last = max(first, end)
	}
}
