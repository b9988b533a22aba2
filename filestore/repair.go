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

// Mend reads all of the held version c, checks it against the certificate, and repairs
// what it can. After each read it calls progress with the number of bytes just checked.
//
// It repairs a file that it finds damaged, and one that was already marked as damaged. If
// only the hash tree is damaged, the tree is rebuilt. Otherwise the file is removed from
// the files folder and the error is certs.ErrAltered. The file's intact blocks become a
// partial, so that only the others must be received again.
//
// For a version that is not installed, the error is ErrNotHeld.
func (s *Store) Mend(ctx context.Context, c *certs.Certificate, progress func(bytes uint64)) error {
	stored, err := s.heldCopy(c)
	if err == nil {
		err = s.disk.verifyFile(ctx, stored, progress)
		if !isDamage(err) {
			return err
		}
		return s.markDamagedAndRepair(ctx, stored, err)
	}
	stored, ok := s.damagedCopy(c.FileID())
	if !ok {
		return err
	}
	repaired, err := s.repair(ctx, stored)
	if !repaired {
		return errors.Join(alteredError(c, certs.ErrAltered), err)
	}
	return nil
}

func (s *Store) damagedCopy(id certs.FileID) (storedCopy, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.entries[id]; e != nil && e.state == damaged {
		return e.storedCopy(), true
	}
	return storedCopy{}, false
}

// markDamagedAndRepair marks a copy as damaged and tries to repair it. Changes reports the
// file only after the repair. Otherwise the device would ask a peer for the whole file
// before the intact blocks had been copied.
func (s *Store) markDamagedAndRepair(ctx context.Context, stored storedCopy, cause error) error {
	marked := s.doIfState(stored, whole, func() {
		s.unsavedWrites = append(s.unsavedWrites, s.setState(stored.entry, damaged))
		s.changes.retract(stored.cert.FileID())
	})
	if !marked {
		return ErrNotHeld
	}
	repaired, err := s.repair(ctx, stored)
	if !repaired {
		return errors.Join(alteredError(stored.cert, cause), err)
	}
	return nil
}

// doIfState calls do if the entry still has this copy and is in the given state, and
// reports whether it did. It holds commitMu and mu during the call.
func (s *Store) doIfState(stored storedCopy, state contentState, do func()) bool {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !stored.hasState(state) {
		return false
	}
	do()
	return true
}

// repair tries to repair a copy that is marked as damaged, and reports whether the copy is
// whole again. If the content is damaged, it removes the file and keeps the intact blocks
// as a partial. After an error it is worth trying again.
func (s *Store) repair(ctx context.Context, stored storedCopy) (repaired bool, err error) {
	s.scrub.repairMu.Lock()
	defer s.scrub.repairMu.Unlock()
	defer func() { s.noteRepairAttempt(stored, err == nil) }()
	s.openFiles.forget(stored.storageID)
	if err := s.retryMove(stored); err != nil {
		return false, fmt.Errorf("move it into place: %w", err)
	}
	err = s.disk.verifyAndRepairTree(ctx, stored)
	if err == nil {
		repaired = s.doIfState(stored, damaged, func() { s.markIntact(stored.entry) })
		return repaired, nil
	}
	if !isDamage(err) {
		return false, err
	}
	// The file is opened first, so that it can still be read after it has been removed.
	damagedFile := s.disk.openDamaged(stored)
	if damagedFile != nil {
		defer damagedFile.Close()
	}
	removed, err := s.removeDamaged(stored)
	if !removed || err != nil || damagedFile == nil {
		return false, err
	}
	s.copyIntactBlocks(ctx, stored, damagedFile)
	return false, nil
}

// retryMove finishes an install whose move into the files folder failed. Until it
// succeeds, that folder has the previous version, which is whole and signed.
func (s *Store) retryMove(stored storedCopy) error {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if _, err := s.disk.lstat(incomingPath(stored.storageID)); isNotExist(err) || stored.cert.Withdrawn {
		return nil
	}
	s.mu.Lock()
	others, err := s.conflictingFiles(stored.cert)
	shouldMove := stored.hasState(damaged) && err == nil && len(others) == 0
	s.mu.Unlock()
	if !shouldMove {
		return nil
	}
	dirs := map[string]bool{}
	if err := s.disk.removeSymlinks(stored.cert); err != nil {
		return err
	}
	if err := s.disk.move(stored.cert, stored.storageID, dirs); err != nil {
		return err
	}
	defer s.notifyWatcher(stored.cert, true)
	return s.disk.sync(nil, slices.Collect(maps.Keys(dirs)))
}

// noteRepairAttempt reports the file as changed after an attempt to repair it. If done is
// true, the scrub does not try again.
func (s *Store) noteRepairAttempt(stored storedCopy, done bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	id := stored.cert.FileID()
	s.changes.add(id)
	if !stored.hasState(damaged) {
		return
	}
	if done {
		delete(s.scrub.unrepaired, id)
	}
	for _, p := range stored.entry.partials {
		s.queueForDecoding(p) // the file can be made again from a kept compressed form
	}
}

// markIntact marks a damaged entry as whole, and ends the downloads that this makes
// unnecessary. The caller holds mu.
func (s *Store) markIntact(e *entry) {
	s.unsavedWrites = append(s.unsavedWrites, s.setState(e, whole))
	for _, p := range slices.Clone(e.partials) {
		if !e.keepsEncoding(p) && e.checkReplaceableBy(&p.cert.Certificate) != nil {
			s.endPartial(p, ErrHeld)
		}
	}
}

// verifyAndRepairTree hashes the content of a copy that is marked as damaged, and rebuilds
// its hash tree if that is damaged. A nil result means that both are intact now.
func (d *disk) verifyAndRepairTree(ctx context.Context, stored storedCopy) (err error) {
	if stored.cert.Withdrawn || d.missingOrResized(stored.cert) {
		return errMissingOrResized
	}
	layout := certs.NewLayout(stored.cert.Size)
	if !hasTreeFile(&layout) {
		return d.verifyFile(ctx, stored, func(uint64) {})
	}
	var buf []byte
	for first := uint32(0); first < layout.Nodes() && err == nil; first += verifyBlocks {
		buf, err = d.readVerified(stored, buf, first, min(first+verifyBlocks, layout.Nodes()))
	}
	if err == nil {
		// The tree is intact. The content may be too, because a read can fail just once.
		return d.verifyFile(ctx, stored, func(uint64) {})
	} else if !isDamage(err) {
		return err
	}
	return d.rebuildTree(ctx, stored)
}

// rebuildTree computes a copy's hash tree from its content. It writes the tree under a new
// storage id and then renames it, so Open removes the unfinished file after a power cut.
func (d *disk) rebuildTree(ctx context.Context, stored storedCopy) error {
	temp, blob := newStorageID(), stored.cert.Blob()
	defer d.removeTree(temp)
	err := d.withFile(filePath(stored.cert), os.O_RDONLY, func(data *os.File) error {
		defer context.AfterFunc(ctx, func() { _ = data.Close() })() // closing the file stops BuildTree
		return d.withFile(treePath(temp), os.O_WRONLY|os.O_CREATE, func(tree *os.File) error {
			root, err := certs.BuildTree(tree, bufio.NewReaderSize(data, readBufferSize), blob.Size, blob.Salt)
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
	return d.rename(treePath(temp), treePath(stored.storageID))
}

// openDamaged opens a damaged copy so that its intact blocks can be read. It returns nil
// if its blocks cannot be verified one by one, which needs the file and a tree file.
func (d *disk) openDamaged(stored storedCopy) *packedFile {
	layout := certs.NewLayout(stored.cert.Size)
	if info, err := d.lstat(filePath(stored.cert)); err != nil || !info.Mode().IsRegular() || !hasTreeFile(&layout) {
		return nil
	}
	// After an error packed is nil, and the whole file is received again.
	packed, _ := d.openPacked(filePath(stored.cert), stored.storageID, &layout, os.O_RDONLY)
	return packed
}

// removeDamaged takes a damaged file out of the files folder, and reports whether there
// was a file to remove. It moves the file to dirDamaged if it can. If no subscription
// wants the file, the entry is then marked as absent instead of damaged.
func (s *Store) removeDamaged(stored storedCopy) (bool, error) {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.mu.Lock()
	stillDamaged := stored.hasState(damaged)
	if stillDamaged && !s.limits.want(stored.cert) {
		defer s.forgetDamaged(stored)
	}
	s.mu.Unlock()
	name, dirs := filePath(stored.cert), map[string]bool{}
	if err := s.disk.removeSymlinks(stored.cert); err != nil {
		return false, err
	}
	info, err := s.disk.lstat(name)
	if !stillDamaged || isNotExist(err) || err == nil && info.IsDir() {
		return false, nil
	}
	quarantined := false
	if err == nil && !stored.cert.Withdrawn {
		quarantined = s.disk.quarantine(stored.cert, info, dirs)
	}
	if !quarantined {
		if err := s.disk.removeAndPrune(name, dirs); err != nil {
			return false, fmt.Errorf("remove it from the files folder: %w", err)
		}
	}
	err = s.disk.sync(nil, slices.Collect(maps.Keys(dirs)))
	s.notifyWatcher(stored.cert, false)
	return true, err
}

// forgetDamaged marks a damaged copy as absent if its file no longer exists. The caller
// holds commitMu.
func (s *Store) forgetDamaged(stored storedCopy) {
	if info, err := s.disk.lstat(filePath(stored.cert)); isNotExist(err) || err == nil && info.IsDir() {
		s.disk.removeIncomingAndTree(stored.storageID)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.unsavedWrites = append(s.unsavedWrites, s.setState(stored.entry, absent))
	}
}

// copyIntactBlocks copies the blocks of a damaged file that still verify into a new
// partial. It does not reuse the file itself, because whoever altered the file may own it,
// have it open, or have a hard link to it. Errors are ignored, since any block that is not
// copied is received from a peer.
func (s *Store) copyIntactBlocks(ctx context.Context, stored storedCopy, damagedFile *packedFile) {
	c, err := s.Signed(stored.cert.FileID())
	if _, wanted := s.damagedCopy(stored.cert.FileID()); err != nil || !wanted || c.Blob() != stored.cert.Blob() {
		return
	}
	in, err := s.Begin(c)
	if err != nil {
		return
	}
	defer in.Close()
	layout := certs.NewLayout(c.Size)
	copier := intactBlockCopier{in: in, reader: certs.NewReader(c.Blob(), damagedFile)}
	for first := uint32(0); first < layout.Blocks() && ctx.Err() == nil && !in.Complete(); first = readEnd(&layout, first) {
		if err := copier.copy(first, readEnd(&layout, first)); err != nil {
			return
		}
	}
}

// An intactBlockCopier writes the blocks that pass verification to an Incoming, and skips
// the others.
type intactBlockCopier struct {
	in     *Incoming
	reader *certs.Reader
	buf    []byte
}

// copy copies a range of blocks. If the range has a damaged block, it copies the blocks
// one by one.
func (c *intactBlockCopier) copy(first, end uint32) error {
	blocks, err := c.reader.ReadBlocks(c.buf, first, end)
	if err == nil {
		c.buf = blocks
		return c.in.Write(first, end, blocks)
	}
	if !isDamage(err) {
		return err
	}
	for n := first; n < end && end-first > 1; n++ {
		if err := c.copy(n, n+1); err != nil {
			return err
		}
	}
	return nil
}
