package filestore

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"broadside/certs"
	"broadside/internal/content/patch"
	"broadside/internal/proto/priority"
)

// ErrUndecodable means that decoding an encoding did not produce the file. The file must
// be received in another form.
var ErrUndecodable = errors.New("the encoding does not give the file")

const (
	// maxBadEncodings limits the size of Store.badEncodings.
	maxBadEncodings = 1024
	readBufferSize  = 128 << 10
)

// Decoded describes what a call of Decode worked on.
type Decoded struct {
	// Certificate is nil if there was nothing to do.
	Certificate *certs.Certificate
	Form        certs.Form // the encoding that was decoded
}

// Undecoded reports whether Decode may have work to do. It does no I/O.
func (s *Store) Undecoded() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.undecoded) > 0
}

// queueForDecoding queues p for Decode if it is a complete encoding. The caller holds mu.
func (s *Store) queueForDecoding(p *partial) {
	if p.form != certs.Plain && p.complete() {
		s.undecoded[p] = struct{}{}
	}
}

// Decode makes one file from the most urgent complete encoding, and checks the file
// against its certificate. The next Commit installs it. Decoding can take minutes, and the
// store's other methods keep working during that time.
//
// After ErrUndecodable, Forms no longer returns that form. After any other error it is
// worth trying again later.
func (s *Store) Decode(ctx context.Context) (Decoded, error) {
	s.decodeMu.Lock()
	defer s.decodeMu.Unlock()
	var err error
	queue := s.pruneAndSortUndecoded()
	for _, p := range queue {
		var job *decodeJob
		job, err = s.beginDecoding(p)
		if errors.Is(err, ErrNoRoom) {
			continue // a smaller file may fit
		}
		if job == nil {
			return Decoded{}, err
		}
		err = s.disk.decode(ctx, job)
		return Decoded{&job.out.cert.Certificate, job.form}, s.endDecoding(ctx, job, err)
	}
	return Decoded{}, err
}

// pruneAndSortUndecoded removes the encodings that no longer need decoding from
// Store.undecoded, and returns the rest, most urgent first.
func (s *Store) pruneAndSortUndecoded() (all []*partial) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.undecoded, func(p *partial, _ struct{}) bool { return !s.needsDecoding(p) })
	all = slices.Collect(maps.Keys(s.undecoded))
	rank := func(p *partial) priority.Rank {
		return priority.Rank{Priority: p.cert.Priority, Remaining: p.cert.Size}
	}
	slices.SortFunc(all, func(a, b *partial) int { return cmp.Or(rank(a).Compare(rank(b)), olderFirst(a, b)) })
	return all
}

func (s *Store) needsDecoding(p *partial) bool {
	e, c := s.entries[p.file], &p.cert.Certificate
	if p.done || e.installing || e.holdsContent(c) || e.checkReplaceableBy(c) != nil || !s.canDecode(e, c, p.form) {
		return false
	}
	plain := e.partialOf(c.Blob())
	return (plain == nil || !plain.complete()) && s.trust.CheckKey(c) == nil
}

// A decodeJob is the decoding of one encoding. It writes to a new partial, because no byte
// of the result counts as verified until all of it has been hashed.
type decodeJob struct {
	in, out *partial
	form    certs.Form
	base    *certs.Certificate // the file that a patch applies to, or nil if none is needed
}

// beginDecoding reserves space for decoding an encoding, and removes files to make room if
// necessary. It returns a nil job and no error if the encoding no longer needs decoding.
func (s *Store) beginDecoding(in *partial) (*decodeJob, error) {
	job, c, err := s.reserveDecoding(in)
	if errors.Is(err, ErrNoRoom) {
		evicted, evictErr := s.makeRoom(c, func() uint64 { return c.Size })
		if evicted && evictErr == nil {
			job, _, err = s.reserveDecoding(in)
		}
	}
	return job, err
}

func (s *Store) reserveDecoding(in *partial) (*decodeJob, *certs.Certificate, error) {
	free := s.disk.freeBytes()
	s.mu.Lock()
	defer s.mu.Unlock()
	c := &in.cert.Certificate
	if !s.needsDecoding(in) {
		return nil, c, nil
	}
	err := s.checkRoom(c, c.Size, free)
	s.noteRoom(c, err == nil)
	if err != nil {
		return nil, c, err
	}
	job := &decodeJob{in: in, out: newPartial(in.cert, certs.Plain, newStorageID()), form: in.form}
	if !c.Decodes(in.form, nil) {
		job.base = s.entries[in.file].held
	}
	job.in.users++
	job.out.users = 1
	s.addQuotaPartial(job.out)
	return job, c, nil
}

// endDecoding records the result of a job. err is the error from disk.decode.
func (s *Store) endDecoding(ctx context.Context, job *decodeJob, err error) error {
	wrongResult := errors.Is(err, patch.ErrMalformed) || isDamage(err)
	badEncoding := false
	if wrongResult {
		// If both inputs are intact, the encoding was wrong when it was published.
		badEncoding = s.verifyInputs(ctx, job)
	}
	if err == nil {
		err = s.addDecoded(job)
	}
	if err != nil {
		s.disk.discard(job.out)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	job.in.users--
	if err == nil {
		return nil
	}
	s.removeQuotaPartial(job.out)
	if badEncoding {
		if len(s.badEncodings) >= maxBadEncodings {
			clear(s.badEncodings)
		}
		s.badEncodings[job.in.blob.Root] = true
		if !job.in.done {
			s.endPartial(job.in, ErrUndecodable)
		}
	}
	if wrongResult {
		err = fmt.Errorf("%w: %w", ErrUndecodable, err)
	}
	return fmt.Errorf("decode %s: %w", filePath(&job.out.cert.Certificate), err)
}

// verifyInputs hashes the base and the encoding of a job, and reports whether both are
// intact. It marks a base that fails as damaged, and abandons an encoding that fails.
func (s *Store) verifyInputs(ctx context.Context, job *decodeJob) bool {
	if job.base != nil {
		if err := s.verify(ctx, job.base); err != nil {
			return false
		}
	}
	p := job.in
	var buf []byte
	for first := uint32(0); first < p.layout.Blocks(); first += verifyBlocks {
		var err error
		if buf, _, err = s.ReadPart(Part{p.file, p.blob}, buf, first, min(first+verifyBlocks, p.layout.Blocks())); err != nil {
			return false
		}
	}
	return true
}

// addDecoded adds the decoded file to its entry as a complete partial. That replaces any
// incomplete download of the plain file.
func (s *Store) addDecoded(job *decodeJob) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if job.in.done {
		return job.in.abandonErr
	}
	e, p := s.entries[job.in.file], job.out
	if other := e.partialOf(p.blob); other != nil && other.complete() {
		return ErrHeld
	} else if other != nil {
		s.endPartial(other, ErrHeld)
	}
	p.users = 0
	p.cert = job.in.cert
	p.markWritten(0, p.layout.Blocks())
	s.addPartial(e, p)
	s.dirtyPartials[p] = struct{}{}
	return nil
}

// decode writes the file and its hash tree in one pass.
func (d *disk) decode(ctx context.Context, job *decodeJob) error {
	out, want := job.out, job.out.blob
	if err := d.createIncomingFiles(out); err != nil {
		return err
	}
	return d.withFile(incomingPath(out.storageID), os.O_WRONLY, func(data *os.File) error {
		return d.withTreeWriter(out, func(nodes io.WriterAt) error {
			r, w := io.Pipe()
			applied := make(chan error)
			go func() {
				err := d.applyEncoding(ctx, job, w)
				_ = w.CloseWithError(err) // CloseWithError always returns nil
				applied <- err
			}()
			content := bufio.NewReaderSize(io.TeeReader(r, data), int(min(want.Size, readBufferSize)))
			root, err := certs.BuildTree(nodes, content, want.Size, want.Salt)
			_ = r.CloseWithError(err)
			err = cmp.Or(<-applied, err)
			if err == nil && root != want.Root {
				err = certs.ErrAltered
			}
			if err != nil || !hasTreeFile(&out.layout) {
				return err
			}
			return data.Sync() // sync a large file now, so that no commit has to wait for it
		})
	})
}

// withTreeWriter calls use with the place for p's tree nodes: its tree file, or p.node if
// it has no tree file.
func (d *disk) withTreeWriter(p *partial, use func(io.WriterAt) error) error {
	if !hasTreeFile(&p.layout) {
		p.node = make([]byte, p.layout.Offset(p.layout.Nodes()))
		return use(nodeBuffer(p.node))
	}
	return d.withFile(treePath(p.storageID), os.O_WRONLY, func(f *os.File) error { return use(f) })
}

func (d *disk) applyEncoding(ctx context.Context, job *decodeJob, out io.Writer) error {
	return d.withFile(incomingPath(job.in.storageID), os.O_RDONLY, func(encoded *os.File) error {
		in, size := io.LimitReader(encoded, int64(job.in.blob.Size)), int64(job.out.blob.Size)
		if job.base == nil {
			return patch.Apply(ctx, out, in, nil, 0, size)
		}
		if d.missingOrResized(job.base) {
			return certs.ErrAltered
		}
		return d.withFile(filePath(job.base), os.O_RDONLY, func(base *os.File) error {
			return patch.Apply(ctx, out, in, base, int64(job.base.Size), size)
		})
	})
}
