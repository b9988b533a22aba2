package filestore

import (
	"fmt"
	"time"

	"broadside/certs"
	"broadside/internal/base/bitrun"
)

const (
	// staleAfter is how long a part may wait in one run and still be believed.
	staleAfter = time.Hour
	// recheckBlocks is about 4 MB. Other files are committed between two such shares.
	recheckBlocks = 2048
	// recheckSaved is how often the progress is saved, which costs a commit.
	recheckSaved = 4 * recheckBlocks
)

func (p *partial) noteWrite(now time.Time) {
	if !p.written.IsZero() && now.Sub(p.written) > staleAfter {
		p.stale = p.have.Clone()
	}
	p.written = now
}

// recheck hashes a share of the stale blocks in complete parts, and forgets those that
// have rotted, so that only they come again.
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

func (s *Store) recheckPart(p *partial, left *uint32) error {
	s.mu.Lock()
	read, stale := partRead{partial: p, cert: &p.cert.Certificate, node: p.node}, p.stale.Clone()
	s.mu.Unlock()
	packed, err := s.disk.openForRead(read)
	if isRot(err) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !p.done {
			s.finish(p, errGivenUp)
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
			first, *left = next, *left-(next-first)
		}
	}
	return nil
}

func badBlocks(reader *certs.Reader, buf []byte, first, end uint32) (bad []uint32, _ error) {
	if _, err := reader.ReadBlocks(buf, first, end); !isRot(err) {
		return nil, err
	}
	for n := first; n < end; n++ {
		if _, err := reader.ReadBlocks(buf, n, n+1); err != nil {
			bad = append(bad, n)
		}
	}
	return bad, nil
}

// noteRechecked lets a part count as complete until all of it has been looked at, or
// each bad block would cost a transfer of its own.
func (s *Store) noteRechecked(p *partial, first, end uint32, bad []uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for n := first; n < end; n++ {
		p.stale.Clear(uint(n))
	}
	p.rotten = append(p.rotten, bad...)
	if p.stale.Any() || len(p.rotten) == 0 {
		return
	}
	for _, n := range p.rotten {
		if p.have.Test(uint(n)) {
			p.have.Clear(uint(n))
			p.bytes -= uint64(p.layout.Len(n))
		}
	}
	p.rotten = nil
	p.fail(fmt.Errorf("stored part of %s: %w", filePath(&p.cert.Certificate), certs.ErrAltered))
	s.changes.add(p.file)
}
