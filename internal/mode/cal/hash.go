package cal

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"

	"broadside/internal/mode/cal/protocol"
)

// hashFile returns the SHA-256 and the size of a file. It stops early if ctx ends.
func hashFile(ctx context.Context, f io.ReaderAt) (sum [sha256.Size]byte, size uint64, _ error) {
	hash, content := sha256.New(), io.NewSectionReader(f, 0, protocol.MaxSize+1)
	for ctx.Err() == nil {
		n, err := io.CopyN(hash, content, 1<<20)
		size += uint64(n)
		if errors.Is(err, io.EOF) {
			return [sha256.Size]byte(hash.Sum(nil)), size, nil
		} else if err != nil {
			return sum, size, err
		}
	}
	return sum, size, ctx.Err()
}
