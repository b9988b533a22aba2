package filestore

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"broadside/certs"
)

// noteUnswept finds the sweeps that a power cut interrupted.
func (s *Store) noteUnswept() {
	catalogues := map[string]*certs.Certificate{}
	for _, p := range s.trust.Providers() {
		catalogues[p.Name] = s.presentCatalogue(p.Name)
	}
	for _, e := range s.entries {
		if c := e.subject(); catalogues[c.Provider] != nil && e.foreignTo(catalogues[c.Provider]) {
			s.unswept[c.Provider] = true
		}
	}
}

// subject returns a certificate that has the entry's provider and name.
func (e *entry) subject() *certs.Certificate {
	if e.held != nil {
		return e.held
	}
	return &e.partials[0].cert.Certificate
}

// foreignTo reports whether all that the entry has is under other keys than c's.
func (e *entry) foreignTo(c *certs.Certificate) bool {
	same := func(p *partial) bool { return p.cert.Key == c.Key }
	return (e.held == nil || e.held.Key != c.Key) && !slices.ContainsFunc(e.partials, same)
}

// presentCatalogue returns the provider's catalogue if it is whole, under the present
// key, and no later one has begun to arrive. The caller holds mu.
func (s *Store) presentCatalogue(provider string) *certs.Certificate {
	e := s.entries[certs.NewFileID(provider, "")]
	if !e.visible() || s.trust.CheckKey(e.held) != nil {
		return nil
	}
	if slices.ContainsFunc(e.partials, func(p *partial) bool { return p.cert.Key == e.held.Key && !e.keeps(p) }) {
		return nil
	}
	return e.held
}

// sweep removes what earlier keys signed under names that are not in the present
// key's catalogue: a thief's additions, and what left the folder while the
// repository was lost. The caller does not hold committing.
func (s *Store) sweep() (err error) {
	s.mu.Lock()
	providers := slices.Sorted(maps.Keys(s.unswept))
	clear(s.unswept)
	s.mu.Unlock()
	for _, provider := range providers {
		if failed := s.sweepProvider(provider); failed != nil {
			err = errors.Join(err, fmt.Errorf("remove what an earlier key of %s signed: %w", provider, failed))
			s.mu.Lock()
			s.unswept[provider] = true
			s.mu.Unlock()
		}
	}
	return err
}

func (s *Store) sweepProvider(provider string) error {
	catalogue, unnamed, err := s.unnamed(provider)
	if err != nil || len(unnamed) == 0 {
		return err
	}
	doomed := func(visit func(certs.FileID, *entry)) {
		if s.presentCatalogue(provider) != catalogue {
			return // the next one has its own sweep
		}
		for _, id := range unnamed {
			if e := s.entries[id]; e != nil && e.foreignTo(catalogue) {
				visit(id, e)
			}
		}
	}
	_, err = s.remove(func(uint64) (files []*entry, partials []*partial) {
		doomed(func(_ certs.FileID, e *entry) {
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
	// Their key can sign nothing that is accepted, so the certificates guard nothing.
	s.committing.Lock()
	defer s.committing.Unlock()
	s.mu.Lock()
	doomed(func(id certs.FileID, e *entry) {
		if len(e.partials) == 0 && !e.occupies() {
			delete(s.entries, id)
			s.changes.add(id)
			s.unsaved = append(s.unsaved, e.slot.vacate()...)
		}
	})
	s.mu.Unlock()
	_, _, err = s.commit()
	return err
}

// unnamed returns the files under earlier keys that the provider's catalogue does not
// name. It reads the catalogue only if there are files under such keys.
func (s *Store) unnamed(provider string) (*certs.Certificate, []certs.FileID, error) {
	foreign := map[string]certs.FileID{}
	s.mu.Lock()
	catalogue := s.presentCatalogue(provider)
	for id, e := range s.entries {
		if c := e.subject(); catalogue != nil && c.Provider == provider && e.foreignTo(catalogue) {
			foreign[c.Name] = id
		}
	}
	s.mu.Unlock()
	if len(foreign) == 0 {
		return nil, nil, nil
	}
	layout := certs.NewLayout(catalogue.Size)
	content, err := s.Read(catalogue, nil, layout.Nodes(), layout.Blocks())
	if err == nil {
		err = certs.ParseCatalogue(content, func(name string) { delete(foreign, name) })
	}
	for _, useless := range []error{ErrNotHeld, certs.ErrAltered, certs.ErrMalformed, certs.ErrFormat} {
		if errors.Is(err, useless) {
			return nil, nil, nil // the catalogue that takes its place has its own sweep
		}
	}
	return catalogue, sortIDs(slices.Collect(maps.Values(foreign))), err
}
