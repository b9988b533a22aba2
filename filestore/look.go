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

// A sighting is a file that Open has glanced at.
type sighting struct {
	stored
	changed int64
}

// firstGlance is Open's one look at a file in place. It notes how the file looks, and
// leaves to the scrub all that takes reading.
func (s *Store) firstGlance(e *entry) {
	u := &s.upkeep
	switch g, err := s.disk.glance(e.stored()); {
	case err == nil:
		e.mark = g.mark
		i, _ := slices.BinarySearchFunc(u.recent, g.changed, func(s sighting, t int64) int { return cmp.Compare(t, s.changed) })
		u.recent = slices.Insert(u.recent, i, sighting{e.stored(), g.changed})
		u.recent = u.recent[:min(len(u.recent), maxRecent)]
	case s.disk.lacks(e.held):
		s.setPresence(e, damaged) // not saved: each Open looks again
	default:
		u.unclear = append(u.unclear, e)
	}
}

// followOpen puts first the files that Open has left in doubt.
func (sc *scrubber) followOpen() {
	sc.mu.Lock()
	recent := sc.upkeep.recent
	sc.unseen, sc.upkeep.recent, sc.upkeep.unclear = sc.upkeep.unclear, nil, nil
	sc.mu.Unlock()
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
		sc.look(ctx, sc.unseen[0])
	}
}

// look has an entry's file hashed if it does not look as it did.
func (sc *scrubber) look(ctx context.Context, e *entry) {
	sc.mu.Lock()
	k, visible, mark := e.stored(), e.visible(), e.mark
	sc.mu.Unlock()
	if !visible {
		return
	}
	g, err := sc.disk.glance(k)
	if isRot(err) {
		sc.condemn(ctx, k, err)
	}
	if err != nil || g.mark == mark || len(sc.suspects) >= maxSuspects {
		return
	}
	sc.mu.Lock()
	e.mark = g.mark
	sc.mu.Unlock()
	sc.bodies.forget(k.body)
	sc.suspect(k)
}

// suspect has a file hashed soon, the smaller first.
func (sc *scrubber) suspect(k stored) {
	sc.suspects = slices.DeleteFunc(sc.suspects, func(r reading) bool { return r.entry == k.entry })
	i, _ := slices.BinarySearchFunc(sc.suspects, k.cert.Size, func(r reading, size uint64) int { return cmp.Compare(r.blob.Size, size) })
	sc.suspects = slices.Insert(sc.suspects, i, reading{stored: k, blob: k.cert.Blob()})
}
