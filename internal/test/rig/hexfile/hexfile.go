// Package hexfile reads the fixtures of packets. Each line is a label and bytes in hex,
// which spaces may group. What follows a # is a comment.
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

// Lines returns a file's packets in order. There is at least one.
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

// Packet returns the one with that label.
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
