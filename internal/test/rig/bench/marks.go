package bench

import (
	"encoding/binary"
	"os"
	"path/filepath"

	"broadside/internal/test/rig/bench/tool"
)

// marks are 8 bytes from every markStride of a cargo, by which to know its content
// in any framing.
type marks map[uint64]bool

const markStride = 256

func marksOf(c *tool.Cargo) (marks, error) {
	m := marks{}
	for _, name := range c.Names {
		content, err := os.ReadFile(filepath.Join(c.Dir, name))
		if err != nil {
			return nil, err
		}
		for i := 0; i+8 <= len(content); i += markStride {
			m[binary.LittleEndian.Uint64(content[i:])] = true
		}
	}
	return m, nil
}

func (m marks) in(payload []byte) bool {
	for i := 0; i+8 <= len(payload); i++ {
		if m[binary.LittleEndian.Uint64(payload[i:])] {
			return true
		}
	}
	return false
}
