// Package docs reads README.md and docs/ for the tests that keep them true. Only tests may import it.
package docs

import (
	"fmt"
	"regexp"
	"strings"
)

// A Page is Markdown.
type Page string

// A Block is fenced code.
type Block struct{ Language, Text string }

var fenced = regexp.MustCompile("(?ms)^[ \t]*```(\\w*)[^\n]*\n(.*?)^[ \t]*```$")

// Blocks returns the page's blocks in order.
func (p Page) Blocks() (blocks []Block) {
	for _, match := range fenced.FindAllStringSubmatch(string(p), -1) {
		blocks = append(blocks, Block{match[1], match[2]})
	}
	return blocks
}

// Find returns the block that consists of phrase, or else the only one that contains it.
func (p Page) Find(phrase string) (Block, error) {
	var found []Block
	for _, b := range p.Blocks() {
		if b.Text == phrase+"\n" {
			return b, nil
		}
		if strings.Contains(b.Text, phrase) {
			found = append(found, b)
		}
	}
	if len(found) != 1 {
		return Block{}, fmt.Errorf("%d blocks contain %q", len(found), phrase)
	}
	return found[0], nil
}
