package filestore

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"broadside/certs"
)

// Mend reads all of the held version c and checks it against the certificate, calling
// progress with the bytes of content that each step has checked.
//
// It deals with a file that is damaged, or was already known to be. If only its hash
// tree is at fault, that is made again. Otherwise the file leaves the files folder, its
// sound blocks become a partial file so that only the rest has to come, and the error
// is certs.ErrAltered. For a version that is not in place it is ErrNotHeld.
func (s *Store) Mend(ctx context.Context, c *certs.Certificate, progress func(bytes uint64)) error {
	k, err := s.bodyOf(c)
	if err == nil {
		err = s.disk.checkAll(ctx, k, progress)
		if !isRot(err) {
			return err
		}
		return s.condemn(ctx, k, err)
	}
	k, ok := s.damagedCopy(c.FileID())
	if !ok {
		return err
	}
	if mended, err := s.mend(ctx, k); !mended {
		return errors.Join(alteredError(c, certs.ErrAltered), err)
	}
	return nil
}

func (s *Store) damagedCopy(id certs.FileID) (stored, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.entries[id]; e != nil && e.presence == damaged {
		return e.stored(), true
	}
	return stored{}, false
}

// condemn marks a copy as damaged and mends it. Changes tells of it only then, or
// a peer in range would be asked for all of the file.
func (s *Store) condemn(ctx context.Context, k stored, cause error) error {
	marked := s.while(k, whole, func() {
		s.unsaved = append(s.unsaved, s.setPresence(k.entry, damaged))
		s.changes.retract(k.cert.FileID())
	})
	if !marked {
		return ErrNotHeld
	}
	if mended, err := s.mend(ctx, k); !mended {
		return errors.Join(alteredError(k.cert, cause), err)
	}
	return nil
}

// while calls do under mu and between commits, if the copy is still in that state.
func (s *Store) while(k stored, p presence, do func()) bool {
	s.committing.Lock()
	defer s.committing.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !k.is(p) {
		return false
	}
	do()
	return true
}

// mend reports whether a copy that was marked as damaged is whole again. After an
// error it is worth another try.
func (s *Store) mend(ctx context.Context, k stored) (mended bool, err error) {
	s.upkeep.mending.Lock()
	defer s.upkeep.mending.Unlock()
	defer func() { s.noteMended(k, err == nil) }()
	s.bodies.forget(k.body)
	if err := s.moveAgain(k); err != nil {
		return false, fmt.Errorf("move it into place: %w", err)
	}
	if err := s.disk.acquit(ctx, k); err == nil {
		return s.while(k, damaged, func() { s.restore(k.entry) }), nil
	} else if !isRot(err) {
		return false, err
	}
	remains := s.disk.openRemains(k)
	if remains != nil {
		defer remains.Close()
	}
	if taken, err := s.takeOut(k); !taken || err != nil || remains == nil {
		return false, err
	}
	s.keepSound(ctx, k, remains)
	return false, nil
}

// moveAgain finishes an install whose move failed. Until it succeeds, the file in view
// is the version before, which is whole and signed.
func (s *Store) moveAgain(k stored) error {
	s.committing.Lock()
	defer s.committing.Unlock()
	if _, err := s.disk.lstat(partPath(k.body)); isAbsent(err) || k.cert.Withdrawn {
		return nil
	}
	s.mu.Lock()
	others, err := s.inTheWay(k.cert)
	due := k.is(damaged) && err == nil && len(others) == 0
	s.mu.Unlock()
	if !due {
		return nil
	}
	dirs := map[string]bool{}
	if err := s.disk.dropLinks(k.cert); err != nil {
		return err
	}
	if err := s.disk.move(k.cert, k.body, dirs); err != nil {
		return err
	}
	defer s.tell(k.cert, true)
	return s.disk.sync(nil, slices.Collect(maps.Keys(dirs)))
}

func (s *Store) noteMended(k stored, done bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	id := k.cert.FileID()
	s.changes.add(id)
	if !k.is(damaged) {
		return
	}
	if done {
		delete(s.upkeep.unmended, id)
	}
	for _, p := range k.entry.partials {
		s.mayDecode(p) // a compressed form that was kept gives the file back
	}
}

// restore needs mu.
func (s *Store) restore(e *entry) {
	s.unsaved = append(s.unsaved, s.setPresence(e, whole))
	for _, p := range slices.Clone(e.partials) {
		if !e.keeps(p) && e.admits(&p.cert.Certificate) != nil {
			s.finish(p, ErrHeld)
		}
	}
}

// acquit returns nil if the content is sound after all, and then so is its tree.
func (d *disk) acquit(ctx context.Context, k stored) (err error) {
	if k.cert.Withdrawn || d.lacks(k.cert) {
		return errLacking
	}
	layout := certs.NewLayout(k.cert.Size)
	if !hasTreeFile(&layout) {
		return d.checkAll(ctx, k, func(uint64) {})
	}
	var buf []byte
	for first := uint32(0); first < layout.Nodes() && err == nil; first += verifyBlocks {
		buf, err = d.check(k, buf, first, min(first+verifyBlocks, layout.Nodes()))
	}
	if err == nil {
		return d.checkAll(ctx, k, func(uint64) {}) // a read may fail only once
	} else if !isRot(err) {
		return err
	}
	return d.remakeTree(ctx, k)
}

// remakeTree writes under a name that Open removes, should the power fail.
func (d *disk) remakeTree(ctx context.Context, k stored) error {
	temp, blob := newBodyID(), k.cert.Blob()
	defer d.removeTree(temp)
	err := d.withFile(filePath(k.cert), os.O_RDONLY, func(data *os.File) error {
		defer context.AfterFunc(ctx, func() { _ = data.Close() })() // which ends the reading
		return d.withFile(treePath(temp), os.O_WRONLY|os.O_CREATE, func(tree *os.File) error {
			root, err := certs.BuildTree(tree, bufio.NewReaderSize(data, decodeRead), blob.Size, blob.Salt)
			if errors.Is(err, io.ErrUnexpectedEOF) || err == nil && root != blob.Root {
				return certs.ErrAltered
			} else if err != nil {
				return err
			}
			return tree.Sync()
		})
	})
	if err != nil {
		return err
	}
	return d.rename(treePath(temp), treePath(k.body))
}

// openRemains returns nil if no block of the copy could be checked.
func (d *disk) openRemains(k stored) *packedFile {
	layout := certs.NewLayout(k.cert.Size)
	if info, err := d.lstat(filePath(k.cert)); err != nil || !info.Mode().IsRegular() || !hasTreeFile(&layout) {
		return nil
	}
	remains, _ := d.openPacked(filePath(k.cert), k.body, &layout, os.O_RDONLY) // then all of it comes again
	return remains
}

// takeOut reports whether there was a file to take out of view. One that nobody
// wants again is forgotten.
func (s *Store) takeOut(k stored) (bool, error) {
	s.committing.Lock()
	defer s.committing.Unlock()
	s.mu.Lock()
	still := k.is(damaged)
	if still && !s.limits.want(k.cert) {
		defer s.forgetDamaged(k)
	}
	s.mu.Unlock()
	name, dirs := filePath(k.cert), map[string]bool{}
	if err := s.disk.dropLinks(k.cert); err != nil {
		return false, err
	}
	if info, err := s.disk.lstat(name); !still || isAbsent(err) || err == nil && info.IsDir() {
		return false, nil
	} else if err != nil || k.cert.Withdrawn || !s.disk.setAside(k.cert, info, dirs) {
		if err := s.disk.withdraw(name, dirs); err != nil {
			return false, fmt.Errorf("take it out of view: %w", err)
		}
	}
	err := s.disk.sync(nil, slices.Collect(maps.Keys(dirs)))
	s.tell(k.cert, false)
	return true, err
}

// forgetDamaged needs committing.
func (s *Store) forgetDamaged(k stored) {
	if info, err := s.disk.lstat(filePath(k.cert)); isAbsent(err) || err == nil && info.IsDir() {
		s.disk.removeBody(k.body)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.unsaved = append(s.unsaved, s.setPresence(k.entry, absent))
	}
}

// keepSound copies, since whoever altered the file may own it, have it open, or have
// another name for it. It gives up quietly: what it does not keep comes from a peer.
func (s *Store) keepSound(ctx context.Context, k stored, remains *packedFile) {
	c, err := s.Signed(k.cert.FileID())
	if _, wanted := s.damagedCopy(k.cert.FileID()); err != nil || !wanted || c.Blob() != k.cert.Blob() {
		return
	}
	in, err := s.Begin(c)
	if err != nil {
		return
	}
	defer in.Close()
	layout := certs.NewLayout(c.Size)
	sift := sifter{in: in, reader: certs.NewReader(c.Blob(), remains)}
	for first := uint32(0); first < layout.Blocks() && ctx.Err() == nil; first = stepEnd(&layout, first) {
		if in.Complete() || sift.copy(first, stepEnd(&layout, first)) != nil {
			return
		}
	}
}

// A sifter passes on the blocks that verify.
type sifter struct {
	in     *Incoming
	reader *certs.Reader
	buf    []byte
}

func (f *sifter) copy(first, end uint32) error {
	blocks, err := f.reader.ReadBlocks(f.buf, first, end)
	if err == nil {
		f.buf = blocks
		return f.in.Write(first, end, blocks)
	}
	if !isRot(err) {
		return err
	}
	for n := first; n < end && end-first > 1; n++ {
		if err := f.copy(n, n+1); err != nil {
			return err
		}
	}
	return nil
}
