package filestore

import (
	"fmt"
	"time"

	"broadside/certs"
	"broadside/internal/base/bitrun"
)

const (
	// recheckAfter is the longest pause in a download after which its earlier blocks are
	// still trusted without being hashed again.
	recheckAfter = time.Hour
	// recheckBlocks is how many blocks are hashed again at a time, about 4 MB. Other files
	// are committed between two such portions.
	recheckBlocks = 2048
	// recheckSaveBlocks is the number of blocks after which the progress of a recheck is
	// saved. Each save costs a commit.
	recheckSaveBlocks = 4 * recheckBlocks
)

// noteWrite records the time of a write. After a long pause, all earlier blocks
// need a recheck.
func (p *partial) noteWrite(now time.Time) {
	if !p.lastWrite.IsZero() && now.Sub(p.lastWrite) > recheckAfter {
		p.needsRecheck = p.have.Clone()
	}
	p.lastWrite = now
}

// recheck hashes up to recheckBlocks blocks of complete partials again. Damaged
// blocks are marked as missing, so that only they are received again.
func (s *Store) recheck(c *commit) error {
	left := uint32(recheckBlocks)
	for _, p := range c.rechecks {
		if left == 0 {
			break
		}
		if err := s.recheckPartial(p, &left); err != nil {
			return fmt.Errorf("read the store: %w", err)
		}
		s.mu.Lock()
		c.more = c.more || p.done || p.needsRecheck.None()
		s.mu.Unlock()
	}
	return nil
}

// recheckPartial hashes up to *left of the blocks in p.needsRecheck, and subtracts their
// number from *left.
func (s *Store) recheckPartial(p *partial, left *uint32) error {
	s.mu.Lock()
	read := partialRead{partial: p, cert: &p.cert.Certificate, node: p.node}
	toCheck := p.needsRecheck.Clone()
	s.mu.Unlock()
	packed, err := s.disk.openForRead(read)
	if isDamage(err) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !p.done {
			s.endPartial(p, errAbandoned)
		}
		return nil
	} else if err != nil {
		return err
	}
	defer packed.Close()
	reader, buf := certs.NewReader(p.blob, packed), make([]byte, verifyBlocks*certs.BlockSize)
	for first, end := range bitrun.From(toCheck, 0) {
		for first < end && *left > 0 {
			next := min(end, first+min(*left, verifyBlocks))
			failed, err := findDamagedBlocks(reader, buf, first, next)
			if err != nil {
				return err
			}
			s.noteRechecked(p, first, next, failed)
			*left -= next - first
			first = next
		}
	}
	return nil
}

func findDamagedBlocks(reader *certs.Reader, buf []byte, first, end uint32) (failed []uint32, _ error) {
	if _, err := reader.ReadBlocks(buf, first, end); !isDamage(err) {
		return nil, err
	}
	for n := first; n < end; n++ {
		if _, err := reader.ReadBlocks(buf, n, n+1); err != nil {
			failed = append(failed, n)
		}
	}
	return failed, nil
}

// noteRechecked records the result of hashing a range of blocks. Damaged blocks are marked
// as missing only once the whole recheck is done. Otherwise each of them would
// cause a separate transfer.
func (s *Store) noteRechecked(p *partial, first, end uint32, failed []uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for n := first; n < end; n++ {
		p.needsRecheck.Clear(uint(n))
	}
	p.damagedBlocks = append(p.damagedBlocks, failed...)
	if p.needsRecheck.Any() || len(p.damagedBlocks) == 0 {
		return
	}
	for _, n := range p.damagedBlocks {
		if p.have.Test(uint(n)) {
			p.have.Clear(uint(n))
			p.bytes -= uint64(p.layout.Len(n))
		}
	}
	p.damagedBlocks = nil
	p.failWriters(fmt.Errorf("stored part of %s: %w", filePath(&p.cert.Certificate), certs.ErrAltered))
	s.changes.add(p.file)
}
