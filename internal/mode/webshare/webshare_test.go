package webshare

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/config"
	"broadside/internal/mode"
)

func newMode(dir string) *Mode {
	return New(&config.Config{Webshare: config.Webshare{Dir: dir, Quota: 1e6}}, mode.Disks{})
}

func TestLaterCacheIsReportedAndLeftAlone(t *testing.T) {
	dir := t.TempDir()
	later := filepath.Join(dir, "v2")
	if err := os.CopyFS(later, os.DirFS("cache/testdata/frozen/v1")); err != nil {
		t.Fatal(err)
	}
	m := newMode(dir)
	if listing, err := m.list(nil, nil); err != nil || len(listing.Documents) > 0 {
		t.Errorf("%+v, %v", listing, err)
	}
	if h := m.Report().Health; len(h) != 1 || h[0].Code != "webshare_later_cache" || !strings.Contains(h[0].Message, later) {
		t.Errorf("%+v", h)
	}
	files, err := os.ReadDir(later)
	if len(files) != 4 {
		t.Fatalf("%d files are left: %v", len(files), err)
	}
	for _, f := range files {
		now, _ := os.ReadFile(filepath.Join(later, f.Name()))
		if before, err := os.ReadFile("cache/testdata/frozen/v1/" + f.Name()); err != nil || string(now) != string(before) {
			t.Errorf("%s has changed: %v", f.Name(), err)
		}
	}
}

func TestGetRefusesABadQuery(t *testing.T) {
	for query, want := range map[string]string{"url=ftp://127.0.0.1/": "is not a URL", "url=http://127.0.0.1:0/&max_age=2h": "whole number of seconds"} {
		w := httptest.NewRecorder()
		newMode(t.TempDir()).get(w, httptest.NewRequest(http.MethodGet, GetRoute+"?"+query, nil))
		if w.Code != http.StatusBadRequest || !strings.Contains(w.Body.String(), want) {
			t.Errorf("%s: %d %s", query, w.Code, w.Body)
		}
	}
}
