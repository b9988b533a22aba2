package sim

import (
	"crypto/sha256"
	"encoding/binary"
)

// Digest returns a hash of the time, source, destination and content of every frame so far.
func (w *World) Digest() [sha256.Size]byte { return w.digest }

func (w *World) addToDigest(frame packet) {
	h := sha256.New()
	h.Write(binary.BigEndian.AppendUint64(w.digest[:], uint64(w.now)))
	h.Write(frame.source[:])
	h.Write(frame.Peer[:])
	h.Write(frame.Payload)
	h.Sum(w.digest[:0])
}
