// Package hexfile reads fixture files of packets. Each line has a label and then bytes in
// hex, which may be grouped with spaces. A # starts a comment. Only tests may import it.
package hexfile

import (
	"encoding/hex"
	"os"
	"strings"
	"testing"
)

// A Line is one packet.
type Line struct {
	Label string
	Bytes []byte
}

// Lines returns a file's packets in order. It fails the test if there are none.
func Lines(t testing.TB, path string) (lines []Line) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		line, _, _ = strings.Cut(line, "#")
		if words := strings.Fields(line); len(words) > 0 {
			b, err := hex.DecodeString(strings.Join(words[1:], ""))
			if err != nil {
				t.Fatalf("%s: %s: %v", path, words[0], err)
			}
			lines = append(lines, Line{words[0], b})
		}
	}
	if len(lines) == 0 {
		t.Fatalf("%s has no packets", path)
	}
	return lines
}

// Packet returns the packet that has the given label.
func Packet(t testing.TB, path, label string) []byte {
	t.Helper()
	for _, line := range Lines(t, path) {
		if line.Label == label {
			return line.Bytes
		}
	}
	t.Fatalf("%s has no %s", path, label)
	return nil
}
