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

const fileStateFormat = 1

// A fileState is what is stored on disk about one recording's file.
type fileState struct {
	Format   int    `json:"format"`
	Path     string `json:"path"` // relative to the configured folder, with slashes
	Producer string `json:"producer"`
	Name     string `json:"name"`
	Size     uint64 `json:"size"`
	SHA256   string `json:"sha256"`
	// Only a producer sets these two fields.
	Modified int64  `json:"modified,omitempty"` // Unix time in nanoseconds
	StoredBy string `json:"stored_by,omitempty"`
}

func newFileState(path string, r protocol.Recording) fileState {
	return fileState{Format: fileStateFormat, Path: path, Producer: r.Producer, Name: r.Name, Size: r.Size, SHA256: hex.EncodeToString(r.SHA256[:])}
}

func (r fileState) recording() protocol.Recording {
	sum, _ := hex.DecodeString(r.SHA256) // parseFileState has checked it
	return protocol.Recording{Producer: r.Producer, Name: r.Name, Size: r.Size, SHA256: [sha256.Size]byte(sum)}
}

func parseFileState(text []byte) (r fileState, _ error) {
	err := json.Unmarshal(text, &r)
	sum, sumErr := hex.DecodeString(r.SHA256)
	switch {
	case r.Format > fileStateFormat:
		return r, mode.ErrLaterFormat
	case err != nil || sumErr != nil || len(sum) != sha256.Size || !fs.ValidPath(r.Path) || r.Size > protocol.MaxSize:
		return r, fs.ErrInvalid
	}
	return r, errors.Join(certs.CheckProviderName(r.Producer), certs.CheckName(r.Name))
}

// A fileStateDir is a folder with one small file for each file state. A change then writes only a
// little data, and a bad sector loses only a few file states.
type fileStateDir string

func (d fileStateDir) file(r fileState) string {
	sum := sha256.Sum256([]byte(r.Path))
	return filepath.Join(string(d), hex.EncodeToString(sum[:1]), hex.EncodeToString(sum[1:16]))
}

func (d fileStateDir) save(r fileState) error {
	changed, err := durable.Mkdir(filepath.Dir(d.file(r)), durable.Group)
	if err == nil && len(changed) > 0 {
		err = durable.Sync(changed...)
	}
	if err != nil {
		return err
	}
	return durable.Replace(d.file(r), durable.Group, func(w io.Writer) error { return json.NewEncoder(w).Encode(r) })
}

// forget removes a file state. If that fails, the file state is found to be stale after the next
// start.
func (d fileStateDir) forget(r fileState) { _ = os.Remove(d.file(r)) }

// load returns all the file states. It skips damaged ones, whose recordings are then sent again.
func (d fileStateDir) load() (all []fileState, _ error) {
	err := filepath.WalkDir(string(d), func(path string, entry fs.DirEntry, err error) error {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil || entry.IsDir() {
			return err
		}
		text, _ := os.ReadFile(path) // an unreadable file is treated as a damaged file state
		r, err := parseFileState(text)
		if errors.Is(err, mode.ErrLaterFormat) {
			return fmt.Errorf("%s %w", path, err)
		} else if err == nil && d.file(r) == path {
			all = append(all, r)
		}
		return nil
	})
	return all, err
}
