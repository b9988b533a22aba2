package filestore

import (
	"cmp"
	"context"
	"slices"

	"broadside/certs"
)

const (
	looksPerStep = 100
	maxSuspects  = 1024
	// So many of the files that changed last are hashed after a start. They are those
	// that a power cut may have hurt, or that were edited while the store was closed.
	maxRecent      = 100
	maxRecentBytes = 32e6
)

// A glance is what a file and its tree show without being read. Times are only
// ever compared with each other, so the clock need not be right.
type glance struct {
	mark    int64 // changes with either
	changed int64
}

func (d *disk) glance(k stored) (glance, error) {
	info, err := d.lstat(filePath(k.cert))
	if err != nil {
		return glance{}, err
	}
	if !info.Mode().IsRegular() || uint64(info.Size()) != k.cert.Size {
		return glance{}, errLacking
	}
	g := glance{changeTime(info), changeTime(info)}
	if layout := certs.NewLayout(k.cert.Size); hasTreeFile(&layout) {
		if info, err = d.lstat(treePath(k.body)); err != nil {
			return glance{}, err
		}
		g = glance{g.mark + changeTime(info), max(g.changed, changeTime(info))}
	}
	return g, nil
}

// noteInstalled remembers how new files look. It needs committing.
func (s *Store) noteInstalled(steps []*step) {
	for _, st := range steps {
		if !st.shows || st.version.Withdrawn {
			continue
		}
		g, _ := s.disk.glance(stored{cert: &st.version.Certificate, body: st.heldBody}) // the next look finds out
		s.mu.Lock()
		s.entries[st.file].mark = g.mark
		s.mu.Unlock()
	}
}

// look returns how an entry's file looks, if that is not how it did.
func (sc *scrubber) look(ctx context.Context, e *entry) (_ stored, _ glance, differs bool) {
	sc.mu.Lock()
	k, visible, mark := e.stored(), e.visible(), e.mark
	sc.mu.Unlock()
	if !visible {
		return k, glance{}, false
	}
	g, err := sc.disk.glance(k)
	if isRot(err) {
		sc.condemn(ctx, k, err)
	}
	return k, g, err == nil && g.mark != mark
}

func (sc *scrubber) remember(k stored, g glance) (first bool) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	first, k.entry.mark = k.entry.mark == 0, g.mark
	return first
}

// firstLook goes through all the files, of which nothing is remembered yet.
func (sc *scrubber) firstLook(ctx context.Context) {
	type sighting struct {
		stored
		changed int64
	}
	var recent []sighting // latest first
	for _, e := range sc.allEntries() {
		k, g, differs := sc.look(ctx, e)
		if ctx.Err() != nil {
			return
		} else if !differs {
			continue
		} else if !sc.remember(k, g) {
			sc.suspect(k)
			continue
		}
		i, _ := slices.BinarySearchFunc(recent, g.changed, func(s sighting, t int64) int { return cmp.Compare(t, s.changed) })
		recent = slices.Insert(recent, i, sighting{k, g.changed})
		recent = recent[:min(len(recent), maxRecent)]
	}
	left := uint64(maxRecentBytes)
	for _, s := range recent {
		if s.cert.Size <= left {
			left -= s.cert.Size
			sc.suspect(s.stored)
		}
	}
}

// lookFurther takes the next few files, round and round.
func (sc *scrubber) lookFurther(ctx context.Context) {
	if len(sc.unseen) == 0 {
		sc.unseen = sc.allEntries()
	}
	for n := 0; n < looksPerStep && len(sc.unseen) > 0; n, sc.unseen = n+1, sc.unseen[1:] {
		if k, g, differs := sc.look(ctx, sc.unseen[0]); differs && len(sc.suspects) < maxSuspects {
			sc.remember(k, g)
			sc.bodies.forget(k.body)
			sc.suspect(k)
		}
	}
}

// suspect has a file hashed soon, the smaller first.
func (sc *scrubber) suspect(k stored) {
	sc.suspects = slices.DeleteFunc(sc.suspects, func(r reading) bool { return r.entry == k.entry })
	i, _ := slices.BinarySearchFunc(sc.suspects, k.cert.Size, func(r reading, size uint64) int { return cmp.Compare(r.blob.Size, size) })
	sc.suspects = slices.Insert(sc.suspects, i, reading{stored: k, blob: k.cert.Blob()})
}
