package filestore

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"broadside/certs"
)

// findInterruptedPurges queues the purges that a power cut interrupted.
func (s *Store) findInterruptedPurges() {
	catalogues := map[string]*certs.Certificate{}
	for _, p := range s.trust.Providers() {
		catalogues[p.Name] = s.currentCatalogue(p.Name)
	}
	for _, e := range s.entries {
		if c := e.anyCertificate(); catalogues[c.Provider] != nil && e.onlyUnderOtherKeys(catalogues[c.Provider]) {
			s.needsPurge[c.Provider] = true
		}
	}
}

// anyCertificate returns one of the entry's certificates, for its provider and name.
func (e *entry) anyCertificate() *certs.Certificate {
	if e.held != nil {
		return e.held
	}
	return &e.partials[0].cert.Certificate
}

// onlyUnderOtherKeys reports whether none of the entry's versions is signed by c's key.
func (e *entry) onlyUnderOtherKeys(c *certs.Certificate) bool {
	same := func(p *partial) bool { return p.cert.Key == c.Key }
	return (e.held == nil || e.held.Key != c.Key) && !slices.ContainsFunc(e.partials, same)
}

// currentCatalogue returns the provider's catalogue if it is whole, it is signed by the
// current key, and no later one has begun to arrive. Otherwise it returns nil. The caller
// holds mu.
func (s *Store) currentCatalogue(provider string) *certs.Certificate {
	e := s.entries[certs.NewFileID(provider, "")]
	if !e.hasFile() || s.trust.CheckKey(e.held) != nil {
		return nil
	}
	if slices.ContainsFunc(e.partials, func(p *partial) bool { return p.cert.Key == e.held.Key && !e.keepsEncoding(p) }) {
		return nil
	}
	return e.held
}

// purgeOldKeyFiles removes the files that an earlier key of a provider signed, if the
// current key's catalogue does not list their names. Those are files that someone added
// with a stolen key, and files that left the publisher's folder while its repository was
// lost. The caller must not hold commitMu.
func (s *Store) purgeOldKeyFiles() (err error) {
	s.mu.Lock()
	providers := slices.Sorted(maps.Keys(s.needsPurge))
	clear(s.needsPurge)
	s.mu.Unlock()
	for _, provider := range providers {
		if purgeErr := s.purgeProvider(provider); purgeErr != nil {
			err = errors.Join(err, fmt.Errorf("remove what an earlier key of %s signed: %w", provider, purgeErr))
			s.mu.Lock()
			s.needsPurge[provider] = true
			s.mu.Unlock()
		}
	}
	return err
}

func (s *Store) purgeProvider(provider string) error {
	catalogue, unlisted, err := s.unlistedFiles(provider)
	if err != nil || len(unlisted) == 0 {
		return err
	}
	forEachUnlisted := func(visit func(certs.FileID, *entry)) {
		if s.currentCatalogue(provider) != catalogue {
			return // the catalogue has changed, and the new one gets its own purge
		}
		for _, id := range unlisted {
			if e := s.entries[id]; e != nil && e.onlyUnderOtherKeys(catalogue) {
				visit(id, e)
			}
		}
	}
	_, err = s.remove(func(uint64) (files []*entry, partials []*partial) {
		forEachUnlisted(func(_ certs.FileID, e *entry) {
			partials = append(partials, e.partials...)
			if e.held != nil && !e.held.Withdrawn {
				files = append(files, e)
			}
		})
		return files, partials
	})
	if err != nil {
		return err
	}
	// The certificates are deleted too. They are normally kept to refuse older versions,
	// but nothing that their key signed is accepted any more.
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.mu.Lock()
	forEachUnlisted(func(id certs.FileID, e *entry) {
		if len(e.partials) == 0 && !e.countsAgainstQuota() {
			delete(s.entries, id)
			s.changes.add(id)
			s.unsavedWrites = append(s.unsavedWrites, e.slot.deletions()...)
		}
	})
	s.mu.Unlock()
	_, _, err = s.commit()
	return err
}

// unlistedFiles returns the provider's current catalogue, and the files signed by earlier
// keys that it does not list. It reads the catalogue only if there are files signed by
// earlier keys.
func (s *Store) unlistedFiles(provider string) (*certs.Certificate, []certs.FileID, error) {
	underOldKeys := map[string]certs.FileID{}
	s.mu.Lock()
	catalogue := s.currentCatalogue(provider)
	for id, e := range s.entries {
		if c := e.anyCertificate(); catalogue != nil && c.Provider == provider && e.onlyUnderOtherKeys(catalogue) {
			underOldKeys[c.Name] = id
		}
	}
	s.mu.Unlock()
	if len(underOldKeys) == 0 {
		return nil, nil, nil
	}
	layout := certs.NewLayout(catalogue.Size)
	content, err := s.Read(catalogue, nil, layout.Nodes(), layout.Blocks())
	if err == nil {
		err = certs.ParseCatalogue(content, func(name string) { delete(underOldKeys, name) })
	}
	for _, unusable := range []error{ErrNotHeld, certs.ErrAltered, certs.ErrMalformed, certs.ErrFormat} {
		if errors.Is(err, unusable) {
			return nil, nil, nil // the catalogue that replaces this one gets its own purge
		}
	}
	return catalogue, sortIDs(slices.Collect(maps.Values(underOldKeys))), err
}
