package report

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

const (
	beginMark = "<!-- begin: written by make bench -->"
	endMark   = "<!-- end: written by make bench -->"
)

// WritePage replaces what lies between the page's two marks, and the chart of
// the same name beside it.
func (r *Results) WritePage(path string) error {
	page, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	before, rest, _ := strings.Cut(string(page), beginMark)
	_, after, found := strings.Cut(rest, endMark)
	if !found {
		return fmt.Errorf("%s needs the line %s and, after it, %s", path, beginMark, endMark)
	}
	chart := strings.TrimSuffix(path, filepath.Ext(path)) + ".svg"
	if err := os.WriteFile(chart, []byte(r.Chart()), 0o644); err != nil {
		return err
	}
	text := fmt.Sprintf("%s%s\n\n![Each tool's share of the channel](%s)\n\n%s\n%s%s", before, beginMark, filepath.Base(chart), r.Markdown(), endMark, after)
	return os.WriteFile(path, []byte(text), 0o644)
}
