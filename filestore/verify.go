package filestore

import (
	"context"
	"fmt"

	"broadside/certs"
)

// verifyBlocks is few enough that reads for a peer do not wait long.
const verifyBlocks = 64

// Verify reads all of the held version c from its file, and checks it against the
// certificate. The result is as for Read. It calls progress with the bytes of
// content that each step has checked.
func (s *Store) Verify(ctx context.Context, c *certs.Certificate, progress func(bytes uint64)) error {
	e, body, err := s.bodyOf(c)
	if err != nil {
		return err
	}
	if s.disk.lacks(c) {
		return s.spoilt(e, body, fmt.Errorf("missing, or of another size: %w", certs.ErrAltered))
	}
	s.bodies.forget(body) // it may be open from before the name was given to another file
	layout, step := certs.NewLayout(c.Size), uint32(verifyBlocks)
	if !hasTreeFile(&layout) {
		step = layout.Blocks()
	}
	var buf []byte
	for first := layout.Nodes(); first < layout.Blocks(); first += step {
		if err := ctx.Err(); err != nil {
			return err
		}
		if buf, err = s.Read(c, buf, first, min(first+step, layout.Blocks())); err != nil {
			return err
		}
		progress(uint64(len(buf)))
	}
	return nil
}
