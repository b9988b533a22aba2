package discovery

import (
	"maps"
	"time"

	"broadside/certs"
	"broadside/internal/proto/timing"
)

const (
	// cacheLife is also the longest that a false positive in a version filter
	// can hide a file from a peer that stays in range.
	cacheLife = 30 * time.Second
	// hearsayDelay is how long a round waits because another address had the
	// same content hash and nothing to exchange. That one may have lied.
	hearsayDelay = 200 * time.Millisecond
	maxCache     = 2048
)

// A Finder holds what one device's sessions share: its files, the cache of
// finished rounds, and the airtime budget. The zero Finder has no files and is ready.
type Finder struct {
	set

	cache map[outcome]time.Duration // when each expires
	lead  lead

	crowd   Crowd
	airtime timing.Budget // of all sessions together
	effort  timing.Budget // of testing files against all peers' filters
}

// A lead is the few files that differed in the last round that found any. A crowd
// with one content hash is asked about those by name, and spared a round each.
type lead struct {
	mine, theirs Summary
	files        []certs.FileID
}

// An outcome is a round that left nothing to do. It holds both hashes: a file
// that this device gets later must not be hidden by it.
type outcome struct {
	mine, theirs Summary
	peer         [6]byte // zero for "some peer"
}

func (f *Finder) remember(now time.Duration, o outcome) {
	if len(f.cache) >= maxCache {
		maps.DeleteFunc(f.cache, func(_ outcome, expires time.Duration) bool { return expires <= now })
	}
	if f.cache == nil || len(f.cache) >= maxCache {
		f.cache = map[outcome]time.Duration{}
	}
	f.cache[o] = now + cacheLife
	o.peer = [6]byte{}
	f.cache[o] = now + cacheLife
}
