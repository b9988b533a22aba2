package filestore

import (
	"fmt"
	"time"

	"broadside/certs"
	"broadside/internal/base/bitrun"
)

const (
	// staleAfter is the longest pause in a download after which its earlier blocks are
	// still trusted without being hashed again.
	staleAfter = time.Hour
	// recheckBlocks is how many stale blocks are hashed at a time, about 4 MB. Other files
	// are committed between two such portions.
	recheckBlocks = 2048
	// recheckSaveBlocks is the number of blocks after which the progress of a recheck is
	// saved. Each save costs a commit.
	recheckSaveBlocks = 4 * recheckBlocks
)

// noteWrite records the time of a write. After a long pause, it marks all earlier blocks
// as stale.
func (p *partial) noteWrite(now time.Time) {
	if !p.lastWrite.IsZero() && now.Sub(p.lastWrite) > staleAfter {
		p.stale = p.have.Clone()
	}
	p.lastWrite = now
}

// recheck hashes up to recheckBlocks of the stale blocks in complete partials. Corrupt
// blocks are marked as missing, so that only they are received again.
func (s *Store) recheck(c *commit) error {
	left := uint32(recheckBlocks)
	for _, p := range c.rechecks {
		if left == 0 {
			break
		}
		if err := s.recheckPart(p, &left); err != nil {
			return fmt.Errorf("read the store: %w", err)
		}
		s.mu.Lock()
		c.more = c.more || p.done || p.stale.None()
		s.mu.Unlock()
	}
	return nil
}

// recheckPart hashes up to *left of p's stale blocks, and subtracts their number from
// *left.
func (s *Store) recheckPart(p *partial, left *uint32) error {
	s.mu.Lock()
	read := partRead{partial: p, cert: &p.cert.Certificate, node: p.node}
	stale := p.stale.Clone()
	s.mu.Unlock()
	packed, err := s.disk.openForRead(read)
	if isCorruption(err) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !p.done {
			s.finish(p, errAbandoned)
		}
		return nil
	} else if err != nil {
		return err
	}
	defer packed.Close()
	reader, buf := certs.NewReader(p.blob, packed), make([]byte, verifyBlocks*certs.BlockSize)
	for first, end := range bitrun.From(stale, 0) {
		for first < end && *left > 0 {
			next := min(end, first+min(*left, verifyBlocks))
			bad, err := badBlocks(reader, buf, first, next)
			if err != nil {
				return err
			}
			s.noteRechecked(p, first, next, bad)
			*left -= next - first
			first = next
		}
	}
	return nil
}

func badBlocks(reader *certs.Reader, buf []byte, first, end uint32) (bad []uint32, _ error) {
	if _, err := reader.ReadBlocks(buf, first, end); !isCorruption(err) {
		return nil, err
	}
	for n := first; n < end; n++ {
		if _, err := reader.ReadBlocks(buf, n, n+1); err != nil {
			bad = append(bad, n)
		}
	}
	return bad, nil
}

// noteRechecked records the result of hashing a range of blocks. Corrupt blocks are marked
// as missing only once all the stale blocks have been hashed. Otherwise each of them would
// cause a separate transfer.
func (s *Store) noteRechecked(p *partial, first, end uint32, bad []uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for n := first; n < end; n++ {
		p.stale.Clear(uint(n))
	}
	p.corrupt = append(p.corrupt, bad...)
	if p.stale.Any() || len(p.corrupt) == 0 {
		return
	}
	for _, n := range p.corrupt {
		if p.have.Test(uint(n)) {
			p.have.Clear(uint(n))
			p.bytes -= uint64(p.layout.Len(n))
		}
	}
	p.corrupt = nil
	p.failWriters(fmt.Errorf("stored part of %s: %w", filePath(&p.cert.Certificate), certs.ErrAltered))
	s.changes.add(p.file)
}
