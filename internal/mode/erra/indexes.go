package erra

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/netip"
	"os"
	"slices"

	"broadside/internal/base/durable"
	"broadside/internal/mode"
)

const (
	indexFormat = 1
	// maxSources limits the size of the table, because any device can claim any source address.
	maxSources = 1024
)

// indexes records the last index that was used in the name of a saved file. It keeps names from
// being used twice, even if the user removes the files.
type indexes struct {
	Format int                   `json:"format"`
	Last   map[netip.Addr]uint64 `json:"last"`  // by source
	Floor  uint64                `json:"floor"` // the highest index of any source that was dropped from Last
}

func loadIndexes(path string) (indexes, error) {
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return indexes{}, err
	}
	x, err := parseIndexes(text)
	if err != nil {
		return x, fmt.Errorf("%s %w", path, err)
	}
	return x, nil
}

// parseIndexes treats a damaged table as empty. The next index then follows from the file names in
// the inbox.
func parseIndexes(text []byte) (x indexes, _ error) {
	var head struct {
		Format int `json:"format"`
	}
	if json.Unmarshal(text, &head) == nil && head.Format > indexFormat {
		return x, mode.ErrLaterFormat
	}
	if json.Unmarshal(text, &x) != nil || x.Last == nil || len(x.Last) > maxSources {
		x = indexes{Last: map[netip.Addr]uint64{}}
	}
	x.Format = indexFormat
	return x, nil
}

func (x *indexes) lastIndex(source netip.Addr) uint64 { return cmp.Or(x.Last[source], x.Floor) }

func (x *indexes) set(source netip.Addr, index uint64) {
	delete(x.Last, source)
	if len(x.Last) == maxSources {
		least := slices.MinFunc(slices.Collect(maps.Keys(x.Last)), func(a, b netip.Addr) int { return cmp.Compare(x.Last[a], x.Last[b]) })
		x.Floor = max(x.Floor, x.Last[least])
		delete(x.Last, least)
	}
	x.Last[source] = index
}

func (x *indexes) save(path string) error {
	return durable.Replace(path, durable.Private, func(w io.Writer) error { return json.NewEncoder(w).Encode(x) })
}
