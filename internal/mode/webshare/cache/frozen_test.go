package cache

import (
	"bytes"
	"encoding/json"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/test/must"
)

// The folder testdata/frozen is a cache that the first release made. Never regenerate it.

// frozenEntries returns the entries of the frozen cache, in the order of List. Each body is "body".
func frozenEntries() []*Entry {
	const sum = "230d8358dc8e8890b4c58deeb62912ee2f20357ae92a5cc861b98e68fe31acb5"
	own := header("Content-Type: text/plain\nEtag: \"1\"\nVary: Accept-Encoding, Accept-Language, X-Absent")
	stored := time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)
	return []*Entry{{
		Meta: Meta{URL: "http://depot.lan/a?b", Status: 200, Header: own, Variant: Variant(header("Accept-Language: cy\nAccept-Language: en"), own), AgeMS: 5000, SHA256: sum},
		Date: 946684795000, Private: netip.MustParseAddr("10.1.2.3"), Size: 4, Stored: stored,
	}, {
		Meta: Meta{URL: "https://example.org/", Status: 404, Header: header("Content-Type: text/html"), AgeMS: 60_000, AgeIsEstimate: true, Hops: 2, SHA256: sum},
		Date: 946684740000, Neighbour: "02:00:00:00:00:01", Offset: 3, Size: 4, Stored: stored,
	}}
}

func TestFrozenCacheIsStillRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		must.NoError(t, os.CopyFS(dir, os.DirFS("testdata/frozen")))
		time.Sleep(time.Hour)
		c, want := open(t, dir, 1e6), frozenEntries()
		if len(c.List()) != len(want) || c.LaterFormatDir() != "" {
			t.Fatalf("%d entries, beside %q", len(c.List()), c.LaterFormatDir())
		}
		for i, e := range c.List() {
			body, err := c.Open(e)
			must.NoError(t, err)
			content, err := io.ReadAll(body)
			must.NoError(t, err)
			must.NoError(t, body.Close())
			want[i].Body = e.Body
			want[i].since = e.since
			want[i].AgeIsEstimate = true
			want[i].AgeMS += time.Hour.Milliseconds()
			if !reflect.DeepEqual(e, want[i]) || string(content) != "body" {
				t.Errorf("%+v with %q", e, content)
			}
		}
	})
}

func TestFrozenCacheIsStillWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		c := open(t, dir, 1e6)
		for _, e := range frozenEntries() {
			e.SetAge(time.Duration(e.AgeMS) * time.Millisecond)
			spool, err := c.Spool()
			must.NoError(t, err)
			_, err = spool.WriteString("..."[:e.Offset] + "body")
			must.NoError(t, err)
			must.NoError(t, spool.Commit(e))
			name := filepath.Join("v1", keyOf(e).file())
			made, err := os.ReadFile(filepath.Join(dir, name))
			must.NoError(t, err)
			old, err := os.ReadFile(filepath.Join("testdata/frozen", name))
			must.NoError(t, err)
			var random struct{ Body string }
			must.NoError(t, json.Unmarshal(old, &random))
			if !bytes.Equal(made, bytes.Replace(old, []byte(random.Body), []byte(e.Body), 1)) {
				t.Errorf("it is written as %s", made)
			}
		}
	})
}

func TestLaterFieldsOfAnEnvelopeAreIgnored(t *testing.T) {
	e, err := ReadEnvelope(bytes.NewReader(envelope(`{"later":{"a":[1]},"url":"u","status":200}`)))
	if err != nil || e.URL != "u" {
		t.Errorf("%+v, %v", e, err)
	}
}
