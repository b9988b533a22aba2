package cal

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"broadside/certs"
	"broadside/internal/base/durable"
	"broadside/internal/mode"
	"broadside/internal/mode/cal/protocol"
)

const recordFormat = 1

// A record is what is remembered of one recording's file.
type record struct {
	Format   int    `json:"format"`
	Path     string `json:"path"` // below the configured folder, with slashes
	Producer string `json:"producer"`
	Name     string `json:"name"`
	Size     uint64 `json:"size"`
	SHA256   string `json:"sha256"`
	// These two are a producer's.
	Modified int64  `json:"modified,omitempty"` // in nanoseconds
	StoredBy string `json:"stored_by,omitempty"`
}

func newRecord(path string, r protocol.Recording) record {
	return record{Format: recordFormat, Path: path, Producer: r.Producer, Name: r.Name, Size: r.Size, SHA256: hex.EncodeToString(r.SHA256[:])}
}

func (r record) recording() protocol.Recording {
	sum, _ := hex.DecodeString(r.SHA256) // parseRecord has checked it
	return protocol.Recording{Producer: r.Producer, Name: r.Name, Size: r.Size, SHA256: [sha256.Size]byte(sum)}
}

func parseRecord(text []byte) (r record, _ error) {
	err := json.Unmarshal(text, &r)
	sum, sumErr := hex.DecodeString(r.SHA256)
	switch {
	case r.Format > recordFormat:
		return r, mode.ErrLaterFormat
	case err != nil || sumErr != nil || len(sum) != sha256.Size || !fs.ValidPath(r.Path) || r.Size > protocol.MaxSize:
		return r, fs.ErrInvalid
	}
	return r, errors.Join(certs.CheckProviderName(r.Producer), certs.CheckName(r.Name))
}

// A register is a folder with a small file for each record, so that a change writes
// little and a bad sector loses little.
type register string

func (g register) file(r record) string {
	sum := sha256.Sum256([]byte(r.Path))
	return filepath.Join(string(g), hex.EncodeToString(sum[:1]), hex.EncodeToString(sum[1:16]))
}

func (g register) save(r record) error {
	changed, err := durable.Mkdir(filepath.Dir(g.file(r)), durable.Group)
	if err == nil && len(changed) > 0 {
		err = durable.Sync(changed...)
	}
	if err != nil {
		return err
	}
	return durable.Replace(g.file(r), durable.Group, func(w io.Writer) error { return json.NewEncoder(w).Encode(r) })
}

// forget may fail: the record is then found stale at the next start.
func (g register) forget(r record) { _ = os.Remove(g.file(r)) }

// load passes over a record that is damaged. Its recording is then sent again.
func (g register) load() (all []record, _ error) {
	err := filepath.WalkDir(string(g), func(path string, entry fs.DirEntry, err error) error {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil || entry.IsDir() {
			return err
		}
		text, _ := os.ReadFile(path) // which then does not parse
		r, err := parseRecord(text)
		if errors.Is(err, mode.ErrLaterFormat) {
			return fmt.Errorf("%s %w", path, err)
		} else if err == nil && g.file(r) == path {
			all = append(all, r)
		}
		return nil
	})
	return all, err
}
