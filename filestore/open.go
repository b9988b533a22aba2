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

// maxSalvageMisses bounds the work that holes in partial files can add to a
// start.
const maxSalvageMisses = 4096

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
	if err := s.resume(); err != nil {
		return err
	}
	s.changes.builtIn = s.NewChangeReader()
	return nil
}

func (s *Store) load(tx *bbolt.Tx) error {
	s.entries, s.folders = map[certs.FileID]*entry{}, map[folder]int{}
	s.unsaved, s.lastSlot, s.arrivingSize = nil, 0, 0
	s.heldBytes, s.arriving, s.parts = 0, map[*partial]struct{}{}, map[partKey][]*partial{}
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
		return unreadable("provider entry", err)
	}
	// A record under a CA that is no longer trusted stays stored, but unused.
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
	// A damaged journal may have lost the deletion of an earlier slot.
	if earlier := s.entries[id]; earlier != nil {
		s.count(earlier, -1)
		s.unsaved = append(s.unsaved, earlier.slot.vacate()...)
	}
	s.entries[id], s.lastSlot = e, e.slot
	s.count(e, +1)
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

// resume finishes the moves that the index claims, takes up the partial files,
// and removes the files that nothing refers to.
func (s *Store) resume() error {
	parts, partsErr := s.disk.listBodies(dirIncoming)
	trees, treesErr := s.disk.listBodies(dirTrees)
	if err := errors.Join(partsErr, treesErr); err != nil {
		return err
	}
	moved, misses := map[string]bool{}, 0
	for _, e := range s.entries {
		if e.presence == whole && parts[e.body] && s.disk.move(e.held, e.body, moved) != nil {
			s.unsaved = append(s.unsaved, s.setPresence(e, damaged))
		}
		if e.visible() {
			s.firstGlance(e)
		}
		delete(trees, e.body)
		for _, p := range slices.Clone(e.partials) {
			if p.body == e.body {
				// The journal knew of the install and the index did not. The tree is
				// the entry's, and must not go with the partial.
				p.created = false
			}
			if !p.created || !parts[p.body] || e.admits(&p.cert.Certificate) != nil && !e.keeps(p) || !s.disk.backs(p) {
				s.finish(p, errGivenUp)
				continue
			}
			s.salvage(p, &misses)
			s.mayDecode(p)
			if p.complete() && p.form == certs.Plain {
				s.touched[p] = struct{}{} // its recheck was interrupted
			}
			delete(parts, p.body)
			delete(trees, p.body)
		}
		if e.presence == damaged && !e.held.Withdrawn {
			delete(parts, e.body) // for moveAgain
		}
	}
	for body := range parts {
		_ = s.disk.root.Remove(partPath(body)) // only to free the space
	}
	for body := range trees {
		s.disk.removeTree(body)
	}
	if err := s.disk.sync(nil, slices.Collect(maps.Keys(moved))); !cannotWrite(err) {
		return err
	}
	return nil // the next Open moves them again if need be
}

// lacks reports whether a file has plainly been removed or replaced.
func (d *disk) lacks(c *certs.Certificate) bool {
	info, err := d.lstat(filePath(c))
	return isAbsent(err) || err == nil && (!info.Mode().IsRegular() || uint64(info.Size()) != c.Size)
}

// backs reports whether a part is long enough for the blocks that are claimed.
func (d *disk) backs(p *partial) bool {
	info, err := d.root.Lstat(partPath(p.body))
	if err != nil {
		return false
	}
	last, ok := p.have.PreviousSet(p.have.Len() - 1)
	return !ok || p.layout.Offset(uint32(last)+1)-p.layout.Offset(p.layout.Nodes()) <= info.Size()
}

func (d *disk) listBodies(dir string) (map[bodyID]bool, error) {
	entries, err := fs.ReadDir(d.root.FS(), dir)
	bodies := map[bodyID]bool{}
	for _, e := range entries {
		if id, err := hex.DecodeString(e.Name()); err == nil && len(id) == len(bodyID{}) {
			bodies[bodyID(id)] = true
		}
	}
	return bodies, err
}

// salvage finds the blocks that reached the disk after the last commit. The
// hash tree tells them from holes, so commits can be rare and a kill still
// costs next to nothing.
func (s *Store) salvage(p *partial, misses *int) {
	if !hasTreeFile(&p.layout) || p.complete() {
		return
	}
	packed, err := s.disk.openPacked(partPath(p.body), p.body, &p.layout, os.O_RDONLY)
	if err != nil {
		s.finish(p, errGivenUp)
		return
	}
	defer func() { _ = packed.Close() }()
	info, err := packed.data.Stat()
	if err != nil {
		return
	}
	reader, buf := certs.NewReader(p.blob, packed), make([]byte, certs.BlockSize)
	for n, ok := p.have.NextClear(uint(p.layout.Nodes())); ok && *misses < maxSalvageMisses; n, ok = p.have.NextClear(n + 1) {
		block := uint32(n)
		if p.layout.Offset(block)-packed.nodeSize >= info.Size() {
			break
		}
		if _, err := reader.ReadBlocks(buf, block, block+1); err != nil {
			*misses++
			continue
		}
		p.mark(block, block+1)
		s.touched[p] = struct{}{}
	}
}
