package filestore

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"broadside/certs"
	"broadside/internal/base/osfile"
	"broadside/internal/base/text"
	"broadside/internal/proto/priority"
)

// ErrNoRoom means that a version would break the store's Limits.
var ErrNoRoom = errors.New("no room")

const (
	// maxFiles bounds the files in place, each of which takes memory.
	maxFiles = 500_000
	// maxUnfit bounds the refused versions that are remembered.
	maxUnfit = 1024
	// At least one in evictShare of the unwanted files go together, so that a change
	// of region does not cost a commit for each tile.
	evictShare = 64
)

// Limits bound what a store takes in. They are applied when a version begins to
// arrive, while the one that it replaces still counts. Catalogues are exempt:
// without them a device could not even say what it lacks.
type Limits struct {
	// Quota is the most bytes of content, complete or arriving. 0 is no limit.
	Quota uint64
	// Reserve is the bytes that stay free on the file system.
	Reserve uint64
	// Wanted tells which complete files may not make way for others. If it is nil,
	// none may. It must not call the store.
	Wanted func(provider, name string) bool
}

// Space is how full a store is.
type Space struct {
	Used uint64 // bytes of content, complete or not
	Free uint64 // bytes on the file system
	// Unfit has up to 1,024 wanted versions that were refused and still do not
	// fit, smallest first. They are shared and must not be changed.
	Unfit []*certs.Certificate
	// OverQuota is set if the quota keeps out the first of them, and not the reserve.
	OverQuota bool
	// TooMany is set if it is the number of files that does.
	TooMany bool
	// Damaged counts the files that were found damaged or missing, and have not come again.
	Damaged int
}

// SetLimits replaces the limits, which are none at first. It removes nothing.
func (s *Store) SetLimits(l Limits) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.limits, s.spares = l, nil
	maps.Copy(s.upkeep.unmended, s.upkeep.damaged) // some may no longer be wanted
}

// Space returns how full the store is.
func (s *Store) Space() Space {
	free := s.disk.free()
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.unfit, func(id certs.FileID, c *certs.Certificate) bool {
		return s.entries[id].admits(c) != nil || !s.limits.want(c)
	})
	bySize := func(a, b *certs.Certificate) int {
		return cmp.Or(cmp.Compare(a.Size, b.Size), cmp.Compare(a.Name, b.Name))
	}
	r := s.room(free)
	space := Space{Used: r.used, Free: free, Damaged: len(s.upkeep.damaged)}
	for _, c := range slices.SortedFunc(maps.Values(s.unfit), bySize) {
		if need := s.need(c, certs.Plain); r.lacks(need) > 0 || s.oneTooMany(c) {
			space.Unfit = append(space.Unfit, c)
			if len(space.Unfit) == 1 {
				space.OverQuota, space.TooMany = r.overQuota(need) > 0, s.oneTooMany(c)
			}
		}
	}
	return space
}

func (l Limits) want(c *certs.Certificate) bool {
	return l.Wanted == nil || l.Wanted(c.Provider, c.Name)
}

// free returns no limit if the system will not say: a write then shows the truth.
func (d *disk) free() uint64 {
	free, _, err := osfile.DiskSpace(d.root.Name())
	if err != nil {
		return math.MaxInt64
	}
	return free
}

// A room is the store's space at one moment.
type room struct {
	Limits
	used, free uint64
	promised   uint64 // yet to come of the versions that are being written
}

func (s *Store) room(free uint64) room {
	r := room{Limits: s.limits, used: s.heldBytes, free: free}
	for p := range s.arriving {
		r.used += p.bytes
		if p.users > 0 && !p.reuse {
			r.promised += p.blob.Size - p.bytes
		}
	}
	return r
}

// leastRoom is room if all of every partial were yet to come. It visits none of them,
// so that beginning many files between two commits takes linear time.
func (s *Store) leastRoom(free uint64) room {
	return room{Limits: s.limits, used: s.heldBytes, free: free, promised: s.arrivingSize}
}

func (s *Store) addArriving(p *partial) {
	if _, ok := s.arriving[p]; !ok {
		s.arriving[p] = struct{}{}
		s.arrivingSize += p.blob.Size
	}
}

func (s *Store) dropArriving(p *partial) {
	if _, ok := s.arriving[p]; ok {
		delete(s.arriving, p)
		s.arrivingSize -= p.blob.Size
	}
}

// lacks returns the bytes that would have to go for need more to fit.
func (r room) lacks(need uint64) uint64 {
	if need == 0 {
		return 0
	}
	return max(r.overQuota(need), excess(r.promised+need+r.Reserve, r.free))
}

func (r room) overQuota(need uint64) uint64 {
	if r.Quota == 0 {
		return 0
	}
	return excess(r.used+r.promised+need, r.Quota)
}

func excess(amount, limit uint64) uint64 { return amount - min(amount, limit) }

func (r room) explain(need uint64) error {
	if r.overQuota(need) > 0 {
		return fmt.Errorf("%w for %s: %s of the quota of %s is taken", ErrNoRoom,
			text.Bytes(need), text.Bytes(r.used+r.promised), text.Bytes(r.Quota))
	}
	return fmt.Errorf("%w for %s: the disk has %s to spare, and %s must stay free", ErrNoRoom,
		text.Bytes(need), text.Bytes(excess(r.free, r.promised)), text.Bytes(r.Reserve))
}

// need returns the bytes that beginning a form of c would add to what is promised,
// and for an encoding what decoding it will.
func (s *Store) need(c *certs.Certificate, form certs.Form) (bytes uint64) {
	e, blob := s.entries[c.FileID()], c.BlobOf(form)
	if c.IsCatalogue() || e != nil && e.holdsContent(c) {
		return 0
	}
	if p := e.partialOf(blob); p == nil || p.users == 0 {
		bytes = e.lacks(blob)
	}
	if form != certs.Plain {
		bytes += c.Size
	}
	return bytes
}

// checkRoom returns ErrNoRoom, and remembers c, if need bytes do not fit.
func (s *Store) checkRoom(c *certs.Certificate, need, free uint64) error {
	id, r := c.FileID(), s.leastRoom(free)
	if r.lacks(need) > 0 {
		r = s.room(free)
	}
	delete(s.unfit, id)
	if r.lacks(need) == 0 && !s.oneTooMany(c) {
		return nil
	}
	if len(s.unfit) < maxUnfit {
		s.unfit[id] = new(*c) // without the proof
	}
	if s.oneTooMany(c) {
		return fmt.Errorf("%w for another file: a device holds at most %d", ErrNoRoom, maxFiles)
	}
	return r.explain(need)
}

// oneTooMany leaves out the files that are arriving, of which there are few.
func (s *Store) oneTooMany(c *certs.Certificate) bool {
	return s.folders[folder{}] >= maxFiles && !c.Withdrawn && !c.IsCatalogue() && !s.entries[c.FileID()].visible()
}

// spare returns what may go so that c fits, or nothing if that would not be
// enough: first a damaged copy of the same file, then files that are not wanted,
// then kept encodings, then interrupted transfers, and last the same file
// under an earlier key.
func (s *Store) spare(c *certs.Certificate, need, free uint64) (files []*entry, partials []*partial) {
	lacking, own := s.room(free).lacks(need), s.entries[c.FileID()]
	if lacking > 0 && own != nil && own.presence == damaged {
		files, lacking = append(files, own), excess(lacking, own.held.Size)
	}
	spares, crowded := s.unwanted(), s.oneTooMany(c)
	for _, e := range slices.Backward(spares) {
		if lacking == 0 && !crowded && (len(files) == 0 || len(files) >= len(spares)/evictShare) {
			break
		}
		if e != own && e.occupies() {
			files, lacking, crowded = append(files, e), excess(lacking, e.held.Size), false
		}
	}
	if crowded {
		return nil, nil
	}
	kept, _ := s.kept()
	slices.SortFunc(kept, func(a, b *partial) int { return cmp.Or(cmp.Compare(b.bytes, a.bytes), olderFirst(a, b)) })
	for _, p := range kept {
		if lacking > 0 && p.users == 0 && s.isKept(p) {
			partials, lacking = append(partials, p), excess(lacking, p.bytes)
		}
	}
	leastDone := func(a, b *partial) int { return cmp.Or(cmp.Compare(a.bytes, b.bytes), olderFirst(a, b)) }
	for _, p := range slices.SortedFunc(maps.Keys(s.arriving), leastDone) {
		if lacking > 0 && p.users == 0 && !p.complete() && s.yields(p, c, need) {
			partials, lacking = append(partials, p), excess(lacking, p.bytes)
		}
	}
	if lacking > 0 && own.superseded(c) {
		files, lacking = append(files, own), excess(lacking, own.held.Size)
	}
	if lacking > 0 {
		return nil, nil
	}
	return files, partials
}

// superseded reports whether the file in place is under another key than c, and of no
// use to it. What a stolen key signed must not keep out the real version.
func (e *entry) superseded(c *certs.Certificate) bool {
	if !e.visible() || e.held.Key == c.Key {
		return false
	}
	for form := certs.Plain + 1; form < c.Forms(); form++ {
		if c.Decodes(form, e.held) && !c.Decodes(form, nil) {
			return false
		}
	}
	return true
}

// yields holds one way only between two wanted versions, so that they cannot
// keep pushing each other out.
func (s *Store) yields(p *partial, c *certs.Certificate, need uint64) bool {
	switch old := &p.cert.Certificate; {
	case old.Blob() == c.Blob():
		return false
	case !s.limits.want(old) || s.trust.CheckKey(old) != nil:
		return true
	case old.Provider == c.Provider && old.Name == c.Name:
		return c.Stamp().After(old.Stamp())
	default:
		incoming := priority.Rank{Priority: c.Priority, Remaining: need}
		return incoming.Compare(priority.Rank{Priority: old.Priority, Remaining: p.blob.Size - p.bytes}) < 0
	}
}

// unwanted returns spares. A full store is asked for every offer, so it must not
// match every name each time.
func (s *Store) unwanted() []*entry {
	if s.spares == nil {
		s.spares = []*entry{}
		for _, e := range s.entries {
			if e.occupies() && !s.limits.want(e.held) {
				s.spares = append(s.spares, e)
			}
		}
		slices.SortFunc(s.spares, func(a, b *entry) int {
			return cmp.Or(cmp.Compare(a.held.Size, b.held.Size), cmp.Compare(a.held.Name, b.held.Name))
		})
	}
	for n := len(s.spares); n > 0 && !s.spares[n-1].occupies(); n-- {
		s.spares = s.spares[:n-1]
	}
	return s.spares
}

// makeRoom reports whether it has removed anything for c. It calls need under mu.
func (s *Store) makeRoom(c *certs.Certificate, need func() uint64) (bool, error) {
	choose := func(free uint64) ([]*entry, []*partial) { return s.spare(c, need(), free) }
	// A first look, so that a refusal does not wait for a commit to end.
	free := s.disk.free()
	s.mu.Lock()
	files, partials := choose(free)
	s.mu.Unlock()
	if len(files)+len(partials) == 0 {
		return false, nil
	}
	_, err := s.remove(choose)
	return true, err
}
