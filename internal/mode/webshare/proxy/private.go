package proxy

import (
	"crypto/sha256"
	"sync"
)

// maxPrivateItems is the size of each of the two generations, so at least this many items are
// remembered.
const maxPrivateItems = 8192

// privateSet remembers the URLs that an origin has marked private, and the hosts that had private
// addresses. Neither can be found out while the device is offline.
type privateSet struct {
	mu           sync.Mutex
	newer, older map[[16]byte]bool
}

func digest(key string) [16]byte {
	sum := sha256.Sum256([]byte(key))
	return [16]byte(sum[:])
}

func (s *privateSet) has(key string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.newer[digest(key)] || s.older[digest(key)]
}

func (s *privateSet) record(key string, private bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !private {
		delete(s.newer, digest(key))
		delete(s.older, digest(key))
		return
	}
	if s.newer == nil || len(s.newer) == maxPrivateItems {
		s.newer, s.older = map[[16]byte]bool{}, s.newer
	}
	s.newer[digest(key)] = true
}
