package filestore

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"

	"go.etcd.io/bbolt"

	"broadside/certs"
)

// maxFailedBlocksAtOpen limits how many blocks may fail verification in all calls of
// recoverUncommittedBlocks together. It keeps holes in incoming files from making Open
// slow.
const maxFailedBlocksAtOpen = 4096

func (s *Store) open(dir string) (err error) {
	if s.disk, err = openDisk(dir); err != nil {
		return err
	}
	if s.index, err = openIndex(s.disk); err != nil {
		return err
	}
	if err := s.index.view(s.load); err != nil {
		return err
	}
	if err := s.recoverFiles(); err != nil {
		return err
	}
	s.changes.builtIn = s.NewChangeReader()
	return nil
}

// load reads the index into memory. It first resets what it fills, because it is called
// again if the index has to be rebuilt.
func (s *Store) load(tx *bbolt.Tx) error {
	s.entries = map[certs.FileID]*entry{}
	s.filesInFolder = map[providerPath]int{}
	s.partialsByBlob = map[blobKey][]*partial{}
	s.quotaPartials = map[*partial]struct{}{}
	s.quotaPartialsSize = 0
	s.heldBytes = 0
	s.lastSlot = 0
	s.unsavedWrites = nil
	return errors.Join(
		scan(tx, bucketProviders, s.loadProvider),
		scan(tx, bucketSubscriptions, func(_, value []byte) (err error) {
			s.subscriptions, err = parseSubscriptions(value)
			return err
		}),
		scan(tx, bucketFiles, s.loadFile),
		scan(tx, bucketPartials, s.loadPartial),
	)
}

func (s *Store) loadProvider(_, value []byte) error {
	p, err := certs.ParseProvider(value)
	if err != nil {
		return parseError("provider entry", err)
	}
	// If the record's CA is no longer trusted, the record stays in the index but is not
	// used.
	_, _ = s.trust.Add(p)
	return nil
}

func (s *Store) loadFile(key, value []byte) error {
	e, err := parseFile(value)
	if err != nil {
		return err
	}
	if e.slot, err = parseSlot(key); err != nil {
		return err
	}
	id := e.held.FileID()
	// A file has two slots if a damaged journal lost the deletion of the earlier one.
	if earlier := s.entries[id]; earlier != nil {
		s.addToTotals(earlier, -1)
		s.unsavedWrites = append(s.unsavedWrites, earlier.slot.deletions()...)
	}
	s.entries[id] = e
	s.lastSlot = e.slot
	s.addToTotals(e, +1)
	return nil
}

func (s *Store) loadPartial(key, value []byte) error {
	p, err := parsePartial(key, value)
	if err != nil {
		return err
	}
	s.addPartial(s.entry(p.file), p)
	return nil
}

// recoverFiles makes the files on disk agree with the index. It finishes the moves that
// the index has recorded, checks the incoming files so that their downloads can resume, and
// removes the incoming files and tree files that nothing refers to.
func (s *Store) recoverFiles() error {
	incoming, incomingErr := s.disk.listStorageIDs(dirIncoming)
	trees, treesErr := s.disk.listStorageIDs(dirTrees)
	if err := errors.Join(incomingErr, treesErr); err != nil {
		return err
	}
	changedDirs := map[string]bool{}
	failedBlocks := 0
	// Each id that is in use is deleted from incoming and trees, which leaves the unused
	// ones.
	for _, e := range s.entries {
		if e.state == whole && incoming[e.storageID] {
			if err := s.disk.move(e.held, e.storageID, changedDirs); err != nil {
				s.unsavedWrites = append(s.unsavedWrites, s.setState(e, damaged))
			}
		}
		if e.hasFile() {
			s.statCheckAtOpen(e)
		}
		delete(trees, e.storageID)
		for _, p := range slices.Clone(e.partials) {
			if p.storageID == e.storageID {
				// The install was recorded in the journal but not in the index. The tree
				// file belongs to the entry, so it must not be removed with the partial.
				p.created = false
			}
			if !p.created || !incoming[p.storageID] || e.checkReplaceableBy(&p.cert.Certificate) != nil && !e.keepsEncoding(p) || !s.disk.incomingFileIsLongEnough(p) {
				s.endPartial(p, errAbandoned)
				continue
			}
			s.recoverUncommittedBlocks(p, &failedBlocks)
			s.queueForDecoding(p)
			if p.complete() && p.form == certs.Plain {
				s.dirtyPartials[p] = struct{}{} // its recheck was interrupted
			}
			delete(incoming, p.storageID)
			delete(trees, p.storageID)
		}
		if e.state == damaged && !e.held.Withdrawn {
			delete(incoming, e.storageID) // retryMove needs the incoming file
		}
	}
	for id := range incoming {
		_ = s.disk.root.Remove(incomingPath(id)) // this only frees space, so a failure does not matter
	}
	for id := range trees {
		s.disk.removeTree(id)
	}
	err := s.disk.sync(nil, slices.Collect(maps.Keys(changedDirs)))
	if cannotWrite(err) {
		return nil // if the moves are lost, the next Open repeats them
	}
	return err
}

// missingOrResized reports whether c's file is missing, is not a regular file, or has the
// wrong size.
func (d *disk) missingOrResized(c *certs.Certificate) bool {
	info, err := d.lstat(filePath(c))
	return isNotExist(err) || err == nil && (!info.Mode().IsRegular() || uint64(info.Size()) != c.Size)
}

// incomingFileIsLongEnough reports whether the incoming file is long enough to hold all
// the blocks in p.have.
func (d *disk) incomingFileIsLongEnough(p *partial) bool {
	info, err := d.root.Lstat(incomingPath(p.storageID))
	if err != nil {
		return false
	}
	last, ok := p.have.PreviousSet(p.have.Len() - 1)
	return !ok || p.layout.Offset(uint32(last)+1)-p.layout.Offset(p.layout.Nodes()) <= info.Size()
}

func (d *disk) listStorageIDs(dir string) (map[storageID]bool, error) {
	entries, err := fs.ReadDir(d.root.FS(), dir)
	ids := map[storageID]bool{}
	for _, e := range entries {
		if id, err := hex.DecodeString(e.Name()); err == nil && len(id) == len(storageID{}) {
			ids[storageID(id)] = true
		}
	}
	return ids, err
}

// recoverUncommittedBlocks finds the blocks that reached the disk after the last commit,
// by verifying them against the hash tree. Because of this, little is lost when the
// process is killed, even if commits are rare.
func (s *Store) recoverUncommittedBlocks(p *partial, failedBlocks *int) {
	if !hasTreeFile(&p.layout) || p.complete() {
		return
	}
	packed, err := s.disk.openPacked(incomingPath(p.storageID), p.storageID, &p.layout, os.O_RDONLY)
	if err != nil {
		s.endPartial(p, errAbandoned)
		return
	}
	defer func() { _ = packed.Close() }()
	info, err := packed.data.Stat()
	if err != nil {
		return
	}
	reader, buf := certs.NewReader(p.blob, packed), make([]byte, certs.BlockSize)
	for n, ok := p.have.NextClear(uint(p.layout.Nodes())); ok && *failedBlocks < maxFailedBlocksAtOpen; n, ok = p.have.NextClear(n + 1) {
		block := uint32(n)
		if p.layout.Offset(block)-packed.nodeSize >= info.Size() {
			break
		}
		if _, err := reader.ReadBlocks(buf, block, block+1); err != nil {
			*failedBlocks++
			continue
		}
		p.markWritten(block, block+1)
		s.dirtyPartials[p] = struct{}{}
	}
}
