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

// A bucket is one table of the index. This letter is its name in bbolt.
type bucket byte

const (
	bucketMeta          bucket = 'm' // holds the journalPosition
	bucketProviders     bucket = 'k' // maps a provider's name to its CA-signed record
	bucketSubscriptions bucket = 's'
	bucketFiles         bucket = 'f' // maps a slot to the contentState, storageID and certificate
	bucketProofs        bucket = 'p' // maps a slot to the proof; separate, so that Open reads less
	bucketPartials      bucket = 'v' // maps a storageID to the certificate, proof, form, single node and progress
)

// journaled lists the buckets that are also written to the journal, because their content
// cannot safely be fetched again from a peer.
var journaled = []bucket{bucketProviders, bucketSubscriptions, bucketFiles, bucketProofs}

var errDamaged = errors.New("damaged")

// parseError returns the error for an entry that has a valid checksum but cannot be
// parsed. An entry that a later release wrote is not damaged, and must not cause a
// rebuild.
func parseError(what string, cause error) error {
	if errors.Is(cause, certs.ErrFormat) {
		return cause
	}
	return fmt.Errorf("%w %s: %w", errDamaged, what, cause)
}

// An indexWrite sets a key of the index, or deletes it if the value is nil.
type indexWrite struct {
	bucket     bucket
	key, value []byte
}

func providerIndexWrite(p certs.Provider) indexWrite {
	return indexWrite{bucketProviders, []byte(p.Name), p.Marshal()}
}

func subscriptionsIndexWrite(patterns []string) indexWrite {
	value := []byte{}
	for _, p := range patterns {
		value = append(binary.BigEndian.AppendUint32(value, uint32(len(p))), p...)
	}
	return indexWrite{bucketSubscriptions, []byte("all"), value}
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

// A slot is a file's key in the index. Files are numbered from 1 in the order of their
// first install, so a batch of new files changes only a few pages at the end. If the key
// were the FileID, each new file would rewrite a different page, and a larger index would
// also need more branch pages rewritten.
type slot uint64

func (n slot) key() []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

func parseSlot(key cryptobyte.String) (n slot, err error) {
	if !key.ReadUint64((*uint64)(&n)) || !key.Empty() || n == 0 {
		return 0, fmt.Errorf("%w key of a file entry", errDamaged)
	}
	return n, nil
}

// deletions returns the index writes that delete a slot.
func (n slot) deletions() []indexWrite {
	return []indexWrite{{bucket: bucketFiles, key: n.key()}, {bucket: bucketProofs, key: n.key()}}
}

func fileIndexWrite(n slot, c *certs.Certificate, id storageID, state contentState) indexWrite {
	return indexWrite{bucketFiles, n.key(), append(append([]byte{byte(state)}, id[:]...), c.Marshal()...)}
}

func parseFile(value cryptobyte.String) (*entry, error) {
	var e entry
	if !value.ReadUint8((*uint8)(&e.state)) || e.state > damaged || !value.CopyBytes(e.storageID[:]) {
		return nil, fmt.Errorf("%w file entry", errDamaged)
	}
	c, err := certs.ParseCertificate(value)
	if err != nil {
		return nil, parseError("file entry", err)
	}
	e.held = &c
	return &e, nil
}

func proofIndexWrite(n slot, c *certs.Signed) indexWrite {
	return indexWrite{bucketProofs, n.key(), append([]byte{}, c.Proof...)} // never nil, because a nil value deletes the key
}

func partialIndexWrite(p *partial, progress []byte) indexWrite {
	be, signed := binary.BigEndian, p.cert.Marshal()
	value := append(append(be.AppendUint16(nil, uint16(len(signed))), signed...), byte(p.form))
	value = append(be.AppendUint16(value, uint16(len(p.node))), p.node...)
	return indexWrite{bucketPartials, p.storageID[:], append(value, progress...)}
}

func parsePartial(key []byte, value cryptobyte.String) (*partial, error) {
	var signed, node cryptobyte.String
	var form uint8
	if len(key) != len(storageID{}) || !value.ReadUint16LengthPrefixed(&signed) || !value.ReadUint8(&form) || !value.ReadUint16LengthPrefixed(&node) {
		return nil, fmt.Errorf("%w partial entry", errDamaged)
	}
	c, err := certs.ParseSigned(signed)
	if err != nil {
		return nil, parseError("partial entry", err)
	}
	if certs.Form(form) >= c.Forms() {
		return nil, fmt.Errorf("%w partial entry: no form %d", errDamaged, form)
	}
	p := newPartial(c, certs.Form(form), storageID(key))
	p.created = true
	p.node = bytes.Clone(node)
	p.savedProgress = append([]byte{}, value...)
	p.restoreProgress(p.savedProgress)
	return p, nil
}

// marshalVector encodes a set of blocks as the first block and the end of each run. Blocks
// arrive nearly in order, so the result is short even for a large file.
func marshalVector(have *bitset.BitSet) []byte {
	b := []byte{}
	for first, end := range bitrun.From(have, 0) {
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, first), end)
	}
	return b
}

// marshalProgress returns the vector of p's blocks, without those found damaged. For a
// complete partial it appends the block that the recheck has reached, so that the recheck
// can continue after a restart.
func (p *partial) marshalProgress() []byte {
	if len(p.damagedBlocks) > 0 {
		intact := p.have.Clone()
		for _, n := range p.damagedBlocks {
			intact.Clear(uint(n))
		}
		return marshalVector(intact)
	}
	progress := marshalVector(p.have)
	if next, ok := p.needsRecheck.NextSet(0); ok && next >= recheckSaveBlocks && p.complete() {
		progress = binary.BigEndian.AppendUint32(progress, uint32(next-next%recheckSaveBlocks))
	}
	return progress
}

// restoreProgress sets p's blocks from the result of marshalProgress. All the blocks need a
// recheck, except those that an interrupted recheck had already passed.
func (p *partial) restoreProgress(progress cryptobyte.String) {
	p.have.ClearAll()
	p.bytes = 0
	var first, end, last uint32
	for len(progress) >= 8 && progress.ReadUint32(&first) && progress.ReadUint32(&end) && first >= last {
		p.markWritten(first, min(end, p.layout.Blocks()))
		last = max(first, end)
	}
	p.needsRecheck = p.have.Clone()
	p.damagedBlocks = nil
	var checked uint32
	if progress.ReadUint32(&checked) {
		for n := range min(checked, p.layout.Blocks()) {
			p.needsRecheck.Clear(uint(n))
		}
	}
}
