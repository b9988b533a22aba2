package proxy

import (
	"crypto/sha256"
	"sync"
)

// maxSecrets is for each of two generations, so at least so many are remembered.
const maxSecrets = 8192

// secrets are the URLs that an origin has called private, and the hosts whose addresses
// were. Offline, there is nobody to ask again.
type secrets struct {
	mu           sync.Mutex
	newer, older map[[16]byte]bool
}

func digest(key string) [16]byte {
	sum := sha256.Sum256([]byte(key))
	return [16]byte(sum[:])
}

func (s *secrets) has(key string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.newer[digest(key)] || s.older[digest(key)]
}

func (s *secrets) note(key string, secret bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !secret {
		delete(s.newer, digest(key))
		delete(s.older, digest(key))
		return
	}
	if s.newer == nil || len(s.newer) == maxSecrets {
		s.newer, s.older = map[[16]byte]bool{}, s.newer
	}
	s.newer[digest(key)] = true
}
