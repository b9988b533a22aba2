package filestore

import "os"

// writeBlocks writes tree nodes to the tree file and data blocks to the incoming file. The
// caller holds p.fileMu.
func (d *disk) writeBlocks(p *partial, first uint32, packed []byte) (err error) {
	offset, nodeSize := p.layout.Offset(first), p.layout.Offset(p.layout.Nodes())
	split := min(max(nodeSize-offset, 0), int64(len(packed)))
	nodes, data := packed[:split], packed[split:]
	dataOffset := max(offset-nodeSize, 0)
	if !hasTreeFile(&p.layout) {
		flag := os.O_WRONLY
		if !p.created {
			flag |= os.O_CREATE
		}
		return d.withFile(incomingPath(p.storageID), flag, func(f *os.File) error {
			p.created = true
			_, err := f.WriteAt(data, dataOffset)
			return err
		})
	}
	if p.files == nil {
		if p.files, err = d.openIncomingFiles(p); err != nil {
			return err
		}
	}
	if _, err := p.files.tree.WriteAt(nodes, offset); err != nil {
		return err
	}
	_, err = p.files.data.WriteAt(data, dataOffset)
	return err
}

func (d *disk) openIncomingFiles(p *partial) (*packedFile, error) {
	if err := d.createIncomingFiles(p); err != nil {
		return nil, err
	}
	return d.openPacked(incomingPath(p.storageID), p.storageID, &p.layout, os.O_WRONLY)
}

// closeIncomingFiles closes the files that a large partial keeps open between commits. The
// caller holds p.fileMu.
func closeIncomingFiles(p *partial) (err error) {
	if p.files != nil {
		err = p.files.Close()
		p.files = nil
	}
	return err
}

// createIncomingFiles creates a partial's files, but only once. If a file disappears
// later, that must cause an error. Creating it again would leave holes where p.have says
// that there are blocks.
func (d *disk) createIncomingFiles(p *partial) error {
	if p.created {
		return nil
	}
	for _, name := range partialPaths(p) {
		if err := d.withFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, func(*os.File) error { return nil }); err != nil {
			return err
		}
	}
	p.created = true
	return nil
}

func partialPaths(p *partial) []string {
	if hasTreeFile(&p.layout) {
		return []string{incomingPath(p.storageID), treePath(p.storageID)}
	}
	return []string{incomingPath(p.storageID)}
}

// discard removes a partial's files. If that fails, the next Open removes them.
func (d *disk) discard(p *partial) {
	p.fileMu.Lock()
	defer p.fileMu.Unlock()
	p.movedOrRemoved = true
	_ = closeIncomingFiles(p)
	if p.created {
		d.removeIncomingAndTree(p.storageID)
	}
}

// removeIncomingAndTree removes a tree file, and the incoming file if it was never moved.
func (d *disk) removeIncomingAndTree(id storageID) {
	_ = d.root.Remove(incomingPath(id))
	d.removeTree(id)
}

func (d *disk) removeTree(id storageID) { _ = d.root.Remove(treePath(id)) }
