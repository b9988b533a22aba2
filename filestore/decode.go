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

// ErrUndecodable means that an encoding did not give the file, which has to come
// in another form.
var ErrUndecodable = errors.New("the encoding does not give the file")

const (
	// maxFaulty bounds the encodings that are remembered as not giving their file.
	maxFaulty  = 1024
	decodeRead = 128 << 10
)

// Decoded tells what Decode worked on.
type Decoded struct {
	// Certificate is nil if there was nothing to do.
	Certificate *certs.Certificate
	Form        certs.Form // the encoding
}

// Undecoded reports whether Decode may have anything to do. It does no I/O.
func (s *Store) Undecoded() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.undecoded) > 0
}

func (s *Store) mayDecode(p *partial) {
	if p.form != certs.Plain && p.complete() {
		s.undecoded[p] = struct{}{}
	}
}

// Decode makes one file from an encoding that has arrived whole, most urgent first,
// and checks it against its certificate. The next Commit installs it. That can take
// minutes, in which the rest of the store goes on.
//
// After ErrUndecodable, Forms no longer has that form. After any other error it
// is worth trying again later.
func (s *Store) Decode(ctx context.Context) (Decoded, error) {
	s.decoding.Lock()
	defer s.decoding.Unlock()
	var err error
	for _, p := range s.decodable() {
		var job *decoding
		job, err = s.beginDecoding(p)
		if errors.Is(err, ErrNoRoom) {
			continue // a smaller one may fit
		}
		if job == nil {
			return Decoded{}, err
		}
		return Decoded{&job.out.cert.Certificate, job.form}, s.endDecoding(ctx, job, s.disk.decode(ctx, job))
	}
	return Decoded{}, err
}

func (s *Store) decodable() (all []*partial) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.undecoded, func(p *partial, _ struct{}) bool { return !s.awaitsDecoding(p) })
	all = slices.Collect(maps.Keys(s.undecoded))
	rank := func(p *partial) priority.Rank {
		return priority.Rank{Priority: p.cert.Priority, Remaining: p.cert.Size}
	}
	slices.SortFunc(all, func(a, b *partial) int { return cmp.Or(rank(a).Compare(rank(b)), olderFirst(a, b)) })
	return all
}

func (s *Store) awaitsDecoding(p *partial) bool {
	e, c := s.entries[p.file], &p.cert.Certificate
	if p.done || e.installing || e.holdsContent(c) || e.admits(c) != nil || !s.decodes(e, c, p.form) {
		return false
	}
	plain := e.partialOf(c.Blob())
	return (plain == nil || !plain.complete()) && s.trust.CheckKey(c) == nil
}

// A decoding writes to a part of its own, since no byte of it may count as
// verified until all are.
type decoding struct {
	in, out *partial
	form    certs.Form
	base    *certs.Certificate // nil if none is needed
}

func (s *Store) beginDecoding(in *partial) (*decoding, error) {
	job, c, err := s.reserveDecoding(in)
	if errors.Is(err, ErrNoRoom) {
		if made, makeErr := s.makeRoom(c, func() uint64 { return c.Size }); made && makeErr == nil {
			job, _, err = s.reserveDecoding(in)
		}
	}
	return job, err
}

func (s *Store) reserveDecoding(in *partial) (*decoding, *certs.Certificate, error) {
	free := s.disk.free()
	s.mu.Lock()
	defer s.mu.Unlock()
	c := &in.cert.Certificate
	if !s.awaitsDecoding(in) {
		return nil, c, nil
	}
	if err := s.checkRoom(c, c.Size, free); err != nil {
		return nil, c, err
	}
	job := &decoding{in: in, out: newPartial(in.cert, certs.Plain, newBodyID()), form: in.form}
	if !c.Decodes(in.form, nil) {
		job.base = s.entries[in.file].held
	}
	job.in.users++
	job.out.users = 1
	s.addArriving(job.out)
	return job, c, nil
}

func (s *Store) endDecoding(ctx context.Context, job *decoding, err error) error {
	wrong := errors.Is(err, patch.ErrMalformed) || isRot(err)
	// Whichever was at fault, verify and ReadPart mark it as damaged.
	sound := wrong && (job.base == nil || s.verify(ctx, job.base) == nil) && s.partIsSound(job.in)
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
	s.dropArriving(job.out)
	if sound {
		if len(s.faulty) >= maxFaulty {
			clear(s.faulty)
		}
		s.faulty[job.in.blob.Root] = true
		if !job.in.done {
			s.finish(job.in, ErrUndecodable)
		}
	}
	if wrong {
		err = fmt.Errorf("%w: %w", ErrUndecodable, err)
	}
	return fmt.Errorf("decode %s: %w", filePath(&job.out.cert.Certificate), err)
}

func (s *Store) partIsSound(p *partial) bool {
	var buf []byte
	for first := uint32(0); first < p.layout.Blocks(); first += verifyBlocks {
		var err error
		if buf, _, err = s.ReadPart(Part{p.file, p.blob}, buf, first, min(first+verifyBlocks, p.layout.Blocks())); err != nil {
			return false
		}
	}
	return true
}

// addDecoded puts the result in place of any of the file that has come by itself.
func (s *Store) addDecoded(job *decoding) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if job.in.done {
		return job.in.fate
	}
	e, p := s.entries[job.in.file], job.out
	if other := e.partialOf(p.blob); other != nil && other.complete() {
		return ErrHeld
	} else if other != nil {
		s.finish(other, ErrHeld)
	}
	p.users, p.cert = 0, job.in.cert
	p.mark(0, p.layout.Blocks())
	s.addPartial(e, p)
	s.touched[p] = struct{}{}
	return nil
}

// decode writes the file and its tree in one pass.
func (d *disk) decode(ctx context.Context, job *decoding) error {
	out, want := job.out, job.out.blob
	if err := d.createPart(out); err != nil {
		return err
	}
	return d.withFile(partPath(out.body), os.O_WRONLY, func(data *os.File) error {
		return d.withNodes(out, func(nodes io.WriterAt) error {
			r, w := io.Pipe()
			applied := make(chan error)
			go func() {
				err := d.apply(ctx, job, w)
				_ = w.CloseWithError(err) // it never fails
				applied <- err
			}()
			content := bufio.NewReaderSize(io.TeeReader(r, data), int(min(want.Size, decodeRead)))
			root, err := certs.BuildTree(nodes, content, want.Size, want.Salt)
			_ = r.CloseWithError(err)
			err = cmp.Or(<-applied, err)
			if err == nil && root != want.Root {
				err = certs.ErrAltered
			}
			if err != nil || !hasTreeFile(&out.layout) {
				return err
			}
			return data.Sync() // here, or a commit would wait for it
		})
	})
}

func (d *disk) withNodes(p *partial, use func(io.WriterAt) error) error {
	if !hasTreeFile(&p.layout) {
		p.node = make([]byte, p.layout.Offset(p.layout.Nodes()))
		return use(nodeBuffer(p.node))
	}
	return d.withFile(treePath(p.body), os.O_WRONLY, func(f *os.File) error { return use(f) })
}

func (d *disk) apply(ctx context.Context, job *decoding, out io.Writer) error {
	return d.withFile(partPath(job.in.body), os.O_RDONLY, func(encoded *os.File) error {
		in, size := io.LimitReader(encoded, int64(job.in.blob.Size)), int64(job.out.blob.Size)
		if job.base == nil {
			return patch.Apply(ctx, out, in, nil, 0, size)
		}
		if d.lacks(job.base) {
			return certs.ErrAltered
		}
		return d.withFile(filePath(job.base), os.O_RDONLY, func(base *os.File) error {
			return patch.Apply(ctx, out, in, base, int64(job.base.Size), size)
		})
	})
}
