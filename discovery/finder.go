package discovery

import (
	"maps"
	"time"

	"broadside/certs"
	"broadside/internal/proto/timing"
)

const (
	// cacheLifetime is how long a round that found nothing is remembered. It is also the
	// longest that a false positive in a version filter can hide a file from a peer that
	// stays in range.
	cacheLifetime = 30 * time.Second
	// sameHashDelay is how long a round waits if another peer had the same content hash and
	// nothing to exchange. The round is only delayed and not skipped, because that other
	// peer may have lied.
	sameHashDelay = 200 * time.Millisecond
	maxCache      = 2048
)

// A Finder holds the state that all of one device's sessions have in common: its files,
// the cache of finished rounds, and the airtime budget. The zero Finder has no files and
// is ready to use.
type Finder struct {
	set

	cache          map[roundKey]time.Duration // rounds that found nothing, and when each entry expires
	lastDifference knownDifference

	crowd         Crowd
	airtime       timing.TokenBucket // limits the airtime of all sessions together
	filterLookups timing.TokenBucket // limits the lookups of files in the filters of all peers together
}

// A knownDifference lists the files that differed in the latest round that found only a
// few. In a crowd, other peers with the same content hash are asked about those files by
// id, which saves a round with each of them.
type knownDifference struct {
	mine, theirs Summary
	files        []certs.FileID
}

// A roundKey identifies a round by the summaries of both sides. It includes this device's
// summary, so that a cached round does not hide a file that this device gets later.
type roundKey struct {
	mine, theirs Summary
	peer         [6]byte // zero means "any peer"
}

func (f *Finder) cacheRound(now time.Duration, key roundKey) {
	if len(f.cache) >= maxCache {
		maps.DeleteFunc(f.cache, func(_ roundKey, expires time.Duration) bool { return expires <= now })
	}
	if f.cache == nil || len(f.cache) >= maxCache {
		f.cache = map[roundKey]time.Duration{}
	}
	f.cache[key] = now + cacheLifetime
	key.peer = [6]byte{}
	f.cache[key] = now + cacheLifetime
}
