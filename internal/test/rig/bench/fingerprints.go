package bench

import (
	"encoding/binary"
	"os"
	"path/filepath"

	"broadside/internal/test/rig/bench/tool"
)

// fingerprints holds 8 bytes from every fingerprintStride bytes of a file set. They identify
// the content in a frame of any protocol.
type fingerprints map[uint64]bool

const fingerprintStride = 256

func fingerprintsOf(c *tool.FileSet) (fingerprints, error) {
	m := fingerprints{}
	for _, name := range c.Names {
		content, err := os.ReadFile(filepath.Join(c.Dir, name))
		if err != nil {
			return nil, err
		}
		for i := 0; i+8 <= len(content); i += fingerprintStride {
			m[binary.LittleEndian.Uint64(content[i:])] = true
		}
	}
	return m, nil
}

func (m fingerprints) in(payload []byte) bool {
	for i := 0; i+8 <= len(payload); i++ {
		if m[binary.LittleEndian.Uint64(payload[i:])] {
			return true
		}
	}
	return false
}
