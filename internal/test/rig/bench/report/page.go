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

// WritePage replaces what lies between the page's two marks, and the chart of the
// same name beside it. Each mode's section has marks of its own. A part for which
// there are no results stays as it is.
func (r *Results) WritePage(path string) error {
	old, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	page := string(old)
	for _, s := range r.modeSections() {
		if text := r.write(s); text != "" {
			if page, err = splice(page, " "+s.scenario, r.provenance()+text); err != nil {
				return fmt.Errorf("%s %w", path, err)
			}
		}
	}
	if text := r.write(r.sections()...); text != "" {
		chart := strings.TrimSuffix(path, filepath.Ext(path)) + ".svg"
		if page, err = splice(page, "", fmt.Sprintf("![Each tool's fraction of the channel](%s)\n\n%s", filepath.Base(chart), r.provenance()+text)); err != nil {
			return fmt.Errorf("%s %w", path, err)
		}
		if err := os.WriteFile(chart, []byte(r.chart()), 0o644); err != nil {
			return err
		}
	}
	return os.WriteFile(path, []byte(page), 0o644)
}

// splice replaces the text between a pair of marks. The label is what those marks have before their colon.
func splice(page, label, text string) (string, error) {
	begin, end := strings.Replace(beginMark, ":", label+":", 1), strings.Replace(endMark, ":", label+":", 1)
	before, rest, _ := strings.Cut(page, begin)
	_, after, found := strings.Cut(rest, end)
	if !found {
		return "", fmt.Errorf("needs the line %s and, after it, %s", begin, end)
	}
	return before + begin + "\n\n" + text + "\n" + end + after, nil
}
