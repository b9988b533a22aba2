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

// ErrNoRoom means that storing a version would exceed the store's Limits.
var ErrNoRoom = errors.New("no room")

const (
	// maxFiles limits the number of installed files, because each one takes memory.
	maxFiles = 500_000
	// maxNoRoomVersions limits the size of Store.noRoom.
	maxNoRoomVersions = 1024
	// When unwanted files are evicted, at least 1/evictDivisor of them are evicted
	// together. Otherwise a change of map region would cost one commit for each tile.
	evictDivisor = 64
)

// Limits bound what a store accepts. They are checked when a version begins to arrive, and
// the version that it will replace still counts at that time. Catalogues are exempt,
// because without them a device could not tell which files it lacks.
type Limits struct {
	// Quota is the maximum bytes of content, complete or arriving. 0 means no limit.
	Quota uint64
	// Reserve is the number of bytes that must stay free on the file system.
	Reserve uint64
	// Wanted reports whether a file is wanted. Complete files that are not wanted may be
	// removed to make room for others. If Wanted is nil, every file is wanted. It must not
	// call the store.
	Wanted func(provider, name string) bool
}

// Space describes how full a store is.
type Space struct {
	Used uint64 // bytes of content, complete or not
	Free uint64 // free bytes on the file system
	// Unfit has up to 1,024 wanted versions that were refused and still have no room,
	// smallest first. The certificates belong to the store and must not be changed.
	Unfit []*certs.Certificate
	// OverQuota is set if the first version in Unfit would exceed the quota.
	OverQuota bool
	// TooMany is set if that version would exceed the limit on the number of files.
	TooMany bool
	// Damaged counts the files that were found damaged or missing, and have not been
	// received again.
	Damaged int
}

// SetLimits replaces the limits. A store has no limits until it is called. It removes no
// files.
func (s *Store) SetLimits(l Limits) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.limits = l
	s.unwantedCache = nil
	// The scrub must visit the damaged files again, to forget those that are no longer wanted.
	maps.Copy(s.scrub.unrepaired, s.scrub.damaged)
}

// Space returns how full the store is. It also forgets the versions in Unfit that are no
// longer needed.
func (s *Store) Space() Space {
	free := s.disk.freeBytes()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pruneNoRoom()
	bySize := func(a, b *certs.Certificate) int {
		return cmp.Or(cmp.Compare(a.Size, b.Size), cmp.Compare(a.Name, b.Name))
	}
	u := s.usage(free)
	space := Space{Used: u.used, Free: free, Damaged: len(s.scrub.damaged)}
	for _, c := range slices.SortedFunc(maps.Values(s.noRoom), bySize) {
		if need := s.bytesNeeded(c, certs.Plain); u.shortfall(need) > 0 || s.exceedsFileLimit(c) {
			space.Unfit = append(space.Unfit, c)
			if len(space.Unfit) == 1 {
				space.OverQuota = u.overQuota(need) > 0
				space.TooMany = s.exceedsFileLimit(c)
			}
		}
	}
	return space
}

func (l Limits) want(c *certs.Certificate) bool {
	return l.Wanted == nil || l.Wanted(c.Provider, c.Name)
}

// freeBytes returns the free space on the store's file system. If that is unknown it
// returns a huge number, and a full disk is noticed when a write fails.
func (d *disk) freeBytes() uint64 {
	free, _, err := osfile.DiskSpace(d.root.Name())
	if err != nil {
		return math.MaxInt64
	}
	return free
}

// A spaceUsage is a snapshot of the store's limits and its use of space, in bytes.
type spaceUsage struct {
	Limits
	used, free uint64
	pending    uint64 // the bytes still to come of the versions that are being written
}

func (s *Store) usage(free uint64) spaceUsage {
	u := spaceUsage{Limits: s.limits, used: s.heldBytes, free: free}
	for p := range s.quotaPartials {
		u.used += p.bytes
		if p.users > 0 && !p.reusesContent {
			u.pending += p.blob.Size - p.bytes
		}
	}
	return u
}

// worstCaseUsage is like usage, but counts the full size of every partial as pending. It
// does not loop over the partials, so beginning many files between two commits takes
// linear time.
func (s *Store) worstCaseUsage(free uint64) spaceUsage {
	return spaceUsage{Limits: s.limits, used: s.heldBytes, free: free, pending: s.quotaPartialsSize}
}

func (s *Store) addQuotaPartial(p *partial) {
	if _, ok := s.quotaPartials[p]; !ok {
		s.quotaPartials[p] = struct{}{}
		s.quotaPartialsSize += p.blob.Size
	}
}

func (s *Store) removeQuotaPartial(p *partial) {
	if _, ok := s.quotaPartials[p]; ok {
		delete(s.quotaPartials, p)
		s.quotaPartialsSize -= p.blob.Size
	}
}

// shortfall returns how many bytes must be freed for need more bytes to fit.
func (u spaceUsage) shortfall(need uint64) uint64 {
	if need == 0 {
		return 0
	}
	return max(u.overQuota(need), excess(u.pending+need+u.Reserve, u.free))
}

// overQuota returns by how many bytes the quota would be exceeded if need more were added.
func (u spaceUsage) overQuota(need uint64) uint64 {
	if u.Quota == 0 {
		return 0
	}
	return excess(u.used+u.pending+need, u.Quota)
}

func excess(amount, limit uint64) uint64 { return amount - min(amount, limit) }

func (u spaceUsage) noRoomError(need uint64) error {
	if u.overQuota(need) > 0 {
		return fmt.Errorf("%w for %s: %s of the quota of %s is taken", ErrNoRoom,
			text.Bytes(need), text.Bytes(u.used+u.pending), text.Bytes(u.Quota))
	}
	return fmt.Errorf("%w for %s: the disk has %s to spare, and %s must stay free", ErrNoRoom,
		text.Bytes(need), text.Bytes(excess(u.free, u.pending)), text.Bytes(u.Reserve))
}

// bytesNeeded returns the additional space that beginning a form of c would take. For an
// encoding, that includes the size of the decoded file.
func (s *Store) bytesNeeded(c *certs.Certificate, form certs.Form) (bytes uint64) {
	e, blob := s.entries[c.FileID()], c.BlobOf(form)
	if c.IsCatalogue() || e != nil && e.holdsContent(c) {
		return 0
	}
	if p := e.partialOf(blob); p == nil || p.users == 0 {
		bytes = e.missingBytes(blob)
	}
	if form != certs.Plain {
		bytes += c.Size
	}
	return bytes
}

// checkRoom returns ErrNoRoom if need more bytes, or one more file, do not fit.
func (s *Store) checkRoom(c *certs.Certificate, need, free uint64) error {
	u := s.worstCaseUsage(free)
	if u.shortfall(need) > 0 {
		u = s.usage(free)
	}
	if u.shortfall(need) == 0 && !s.exceedsFileLimit(c) {
		return nil
	}
	if s.exceedsFileLimit(c) {
		return fmt.Errorf("%w for another file: a device holds at most %d", ErrNoRoom, maxFiles)
	}
	return u.noRoomError(need)
}

// noteRoom records whether there was room for c, so that Space can list the versions that
// do not fit.
func (s *Store) noteRoom(c *certs.Certificate, fits bool) {
	id := c.FileID()
	delete(s.noRoom, id)
	if !fits && len(s.noRoom) < maxNoRoomVersions {
		s.noRoom[id] = new(*c) // a copy, so that the proof does not stay in memory
	}
}

// pruneNoRoom forgets the versions that had no room, if they have since been installed or
// superseded, or are no longer wanted. The caller holds mu.
func (s *Store) pruneNoRoom() {
	maps.DeleteFunc(s.noRoom, func(id certs.FileID, c *certs.Certificate) bool {
		return s.entries[id].checkReplaceableBy(c) != nil || !s.limits.want(c)
	})
}

// exceedsFileLimit reports whether installing c would exceed maxFiles. It ignores the
// files that are arriving, since there are few of them.
func (s *Store) exceedsFileLimit(c *certs.Certificate) bool {
	return s.filesInFolder[providerPath{}] >= maxFiles && !c.Withdrawn && !c.IsCatalogue() && !s.entries[c.FileID()].hasFile()
}

// chooseEvictions returns the files and partials to remove so that c fits. It returns
// nothing if removing all the candidates would not be enough.
//
// It takes candidates in this order: a damaged copy of the same file, unwanted files, kept
// encodings, interrupted downloads, and the same file under an earlier key.
func (s *Store) chooseEvictions(c *certs.Certificate, need, free uint64) (files []*entry, partials []*partial) {
	shortfall := s.usage(free).shortfall(need)
	evictFile := func(e *entry) {
		files = append(files, e)
		shortfall = excess(shortfall, e.held.Size)
	}
	evictPartial := func(p *partial) {
		partials = append(partials, p)
		shortfall = excess(shortfall, p.bytes)
	}
	own := s.entries[c.FileID()]
	if shortfall > 0 && own != nil && own.state == damaged {
		evictFile(own)
	}
	unwanted := s.unwantedFiles()
	tooManyFiles := s.exceedsFileLimit(c)
	for _, e := range slices.Backward(unwanted) {
		if shortfall == 0 && !tooManyFiles && (len(files) == 0 || len(files) >= len(unwanted)/evictDivisor) {
			break
		}
		if e != own && e.countsAgainstQuota() {
			evictFile(e)
			tooManyFiles = false
		}
	}
	if tooManyFiles {
		return nil, nil
	}
	kept, _ := s.keptEncodings()
	slices.SortFunc(kept, func(a, b *partial) int { return cmp.Or(cmp.Compare(b.bytes, a.bytes), olderFirst(a, b)) })
	for _, p := range kept {
		if shortfall > 0 && p.users == 0 && s.isKeptEncoding(p) {
			evictPartial(p)
		}
	}
	leastDone := func(a, b *partial) int { return cmp.Or(cmp.Compare(a.bytes, b.bytes), olderFirst(a, b)) }
	for _, p := range slices.SortedFunc(maps.Keys(s.quotaPartials), leastDone) {
		if shortfall > 0 && p.users == 0 && !p.complete() && s.mayEvictFor(p, c, need) {
			evictPartial(p)
		}
	}
	if shortfall > 0 && own.supersededBy(c) {
		evictFile(own)
	}
	if shortfall > 0 {
		return nil, nil
	}
	return files, partials
}

// supersededBy reports whether the installed file was signed by a different key than c,
// and is not the base of one of c's patches. Such a file may be evicted for c, so that a
// large file signed with a stolen key cannot keep out the real version.
func (e *entry) supersededBy(c *certs.Certificate) bool {
	if !e.hasFile() || e.held.Key == c.Key {
		return false
	}
	for form := certs.Plain + 1; form < c.Forms(); form++ {
		if c.Decodes(form, e.held) && !c.Decodes(form, nil) {
			return false
		}
	}
	return true
}

// mayEvictFor reports whether the interrupted download p may be removed to make room for
// c. Between two wanted versions it is true in only one direction, so that they cannot
// keep evicting each other.
func (s *Store) mayEvictFor(p *partial, c *certs.Certificate, need uint64) bool {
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

// unwantedFiles returns the files that no subscription wants, smallest first. The list is
// cached, because a full store needs it for every offer, and matching every name each time
// would be too slow.
func (s *Store) unwantedFiles() []*entry {
	if s.unwantedCache == nil {
		s.unwantedCache = []*entry{}
		for _, e := range s.entries {
			if e.countsAgainstQuota() && !s.limits.want(e.held) {
				s.unwantedCache = append(s.unwantedCache, e)
			}
		}
		slices.SortFunc(s.unwantedCache, func(a, b *entry) int {
			return cmp.Or(cmp.Compare(a.held.Size, b.held.Size), cmp.Compare(a.held.Name, b.held.Name))
		})
	}
	for n := len(s.unwantedCache); n > 0 && !s.unwantedCache[n-1].countsAgainstQuota(); n-- {
		s.unwantedCache = s.unwantedCache[:n-1]
	}
	return s.unwantedCache
}

// makeRoom removes files and partials so that c fits, and reports whether it found any to
// remove. It calls need with mu held.
func (s *Store) makeRoom(c *certs.Certificate, need func() uint64) (bool, error) {
	choose := func(free uint64) ([]*entry, []*partial) { return s.chooseEvictions(c, need(), free) }
	// Check first without commitMu, so that a refusal does not wait for a commit to end.
	free := s.disk.freeBytes()
	s.mu.Lock()
	files, partials := choose(free)
	s.mu.Unlock()
	if len(files)+len(partials) == 0 {
		return false, nil
	}
	_, err := s.remove(choose)
	return true, err
}
