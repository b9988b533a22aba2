package cache

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/test/must"
)

func header(lines string) http.Header {
	h := http.Header{}
	for line := range strings.Lines(lines) {
		name, value, _ := strings.Cut(line, ":")
		h.Add(name, strings.TrimSpace(value))
	}
	return h
}

func anyEntry(*Entry) bool { return true }

func open(t *testing.T, dir string, quota uint64) *Cache {
	c := New(dir, quota, mode.Disks{})
	must.NoError(t, c.Load(anyEntry))
	return c
}

func store(t *testing.T, c *Cache, url, neighbour, fields string, size int) *Entry {
	e := &Entry{Meta: Meta{URL: url, Status: 200, Header: header(fields)}, Neighbour: neighbour, Size: int64(size)}
	e.SetAge(0)
	s, err := c.Spool()
	must.NoError(t, err)
	must.NoError(t, s.Reserve(e.Size))
	must.NoError(t, s.Truncate(e.Size))
	must.NoError(t, s.Commit(e))
	return e
}

func TestFreshAndUsableAfterAMinute(t *testing.T) {
	const date = "Date: Tue, 10 Jan 2040 12:00:00 GMT\n"
	synctest.Test(t, func(t *testing.T) {
		for fields, want := range map[string][2]bool{
			"":                          {false, true},
			"Cache-Control: max-age=61": {true, true},
			"Cache-Control: max-age=60": {false, true},
			"Cache-Control: max-age=-1": {false, true},
			`Cache-Control: a="b,no-cache", MAX-AGE="99999999999999999999"`:   {true, true},
			"Cache-Control: max-age=61, must-revalidate":                      {true, true},
			"Cache-Control: max-age=9\nCache-Control: must-revalidate":        {false, false},
			"Cache-Control: proxy-revalidate":                                 {false, false},
			"Cache-Control: max-age=99, s-maxage=9":                           {false, false},
			"Cache-Control: max-age=99, no-cache":                             {false, false},
			date + "Expires: Tue, 10 Jan 2040 12:02:00 GMT":                   {true, true},
			date + "Last-Modified: Tue, 10 Jan 2040 11:49:00 GMT":             {true, true},
			date + "Last-Modified: Tue, 10 Jan 2040 11:51:00 GMT":             {false, true},
			date + "Expires: 0\nLast-Modified: Sun, 01 Jan 2040 00:00:00 GMT": {false, true},
		} {
			e := &Entry{Meta: Meta{Header: header(fields)}}
			e.SetAge(20 * time.Second)
			time.Sleep(40 * time.Second)
			if [2]bool{e.Fresh(), e.Usable()} != want {
				t.Errorf("%q: want %v", fields, want)
			}
		}
	})
}

func TestStorable(t *testing.T) {
	for _, c := range []struct {
		status int
		fields string
		want   bool
	}{
		{200, "", true}, {404, "", true}, {307, "Cache-Control: max-age=5", true}, {302, "", false}, {206, "Cache-Control: public", false},
		{500, "", false}, {200, `Cache-Control: public, Private="X"`, false}, {200, "Cache-Control: max-age=5; no-store", false},
		{200, "Set-Cookie: a=b", false}, {200, "Vary: Accept, *", false},
	} {
		if err := CheckStorable(c.status, header(c.fields)); (err == nil) != c.want {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestVary(t *testing.T) {
	m := Meta{Header: header("Vary: Accept-Encoding, Accept-Language\nContent-Encoding: gzip\nCache-Control: no-transform")}
	m.Variant = Variant(header("Accept-Language: cy\nAccept-Encoding: gzip"), m.Header)
	for request, want := range map[string]bool{
		"Accept-Language: cy\nAccept-Encoding: br, gzip;q=0.5": true, "Accept-Language: cy\nAccept-Encoding: gzip; q=0": false,
		"Accept-Language: en\nAccept-Encoding: gzip": false, "Accept-Encoding: gzip": false,
	} {
		if m.CanAnswer(header(request)) != want {
			t.Errorf("%q: want %v", request, want)
		}
	}
}

// RFC 9111, 4.1
func TestVariantJoinsLinesAndTellsAbsentFromEmpty(t *testing.T) {
	of := func(request string) string { return Variant(header(request), header("Vary: A, B")) }
	if of("A: x\nA: y") != of("A: x, y") || of("A:") == of("") || of("A: x") == of("B: x") {
		t.Error("the wrong requests are alike")
	}
}

func TestWriteErrorNamesItsCause(t *testing.T) {
	c, e := open(t, t.TempDir(), 1e6), &Entry{Meta: Meta{URL: "u"}}
	must.NoError(t, os.Mkdir(c.path(keyOf(e).file()), 0o700))
	if err := c.put(e); !errors.As(err, new(*os.LinkError)) {
		t.Error(err)
	}
}

func TestKey(t *testing.T) {
	for text, want := range map[string]string{
		"HTTP://Example.org:80#x": "http://example.org/", "https://[2001:db8::1]:443/A;b?c": "https://[2001:db8::1]/A;b?c", "https://a:80/": "https://a:80/",
	} {
		if u, _ := url.Parse(text); Key(u) != want {
			t.Errorf("%s: %s", text, Key(u))
		}
	}
}

func TestQuotaEvictsTheLeastRecentlyUsed(t *testing.T) {
	c := open(t, t.TempDir(), 3*(1000+overhead))
	for _, url := range []string{"a", "b", "c", "c"} {
		store(t, c, url, "", "", 1000)
	}
	c.OriginCopy("a")
	store(t, c, "d", "", "", 1000)
	s, err := c.Spool()
	must.NoError(t, err)
	if err := s.Reserve(c.quota); !errors.Is(err, errNoRoom) {
		t.Error(err)
	}
	s.Discard()
	if files, _ := os.ReadDir(c.dir); c.OriginCopy("b") != nil || len(c.List()) != 3 || len(files) != 6 || c.reservedBytes != 0 {
		t.Errorf("%d entries in %d files", len(c.List()), len(files))
	}
}

func TestEntriesAreBounded(t *testing.T) {
	c := open(t, t.TempDir(), 1e12)
	for i := range maxEntries + 5 {
		c.index(&Entry{Meta: Meta{URL: fmt.Sprint(i)}, Body: "none"})
	}
	if n, _ := c.Usage(); n != maxEntries {
		t.Error(n)
	}
}

func TestLoadKeepsOnlyCompleteWantedEntriesAndMarksThemStale(t *testing.T) {
	dir := t.TempDir()
	c := open(t, dir, 1e6)
	store(t, c, "whole", "", "Cache-Control: max-age=3600", 10)
	store(t, c, "unwanted", "", "", 10)
	must.NoError(t, os.Truncate(c.path(store(t, c, "short", "", "", 10).Body), 5))
	must.NoError(t, os.Truncate(c.path(keyOf(store(t, c, "torn", "", "", 10)).file()), 40))
	spool, err := c.Spool()
	must.NoError(t, errors.Join(err, spool.Close()))
	c = New(dir, 1e6, mode.Disks{})
	must.NoError(t, c.Load(func(e *Entry) bool { return e.URL != "unwanted" }))
	files, _ := os.ReadDir(c.dir)
	if e := c.OriginCopy("whole"); e == nil || e.Fresh() || !e.Usable() || len(files) != 2 {
		t.Errorf("%+v in %d files", e, len(files))
	}
}

func TestNeighbourCannotDisplaceTheOriginsCopy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, t.TempDir(), 1e6)
		own := store(t, c, "u", "", "Cache-Control: max-age=60", 1)
		time.Sleep(30 * time.Second)
		other := store(t, c, "u", "someone", "", 1)
		whileFresh := c.Best("u", anyEntry)
		time.Sleep(time.Minute)
		if whileFresh != own || c.Best("u", anyEntry) != other || c.OriginCopy("u") != own {
			t.Error("the wrong copy is chosen")
		}
		store(t, c, "u", "", "", 1)
		if len(c.List()) != 1 {
			t.Error("the neighbour's copy outlasts a fetch from the origin")
		}
	})
}

func envelope(text string) []byte {
	return append([]byte{byte(len(text) >> 8), byte(len(text))}, text...)
}

const hostileEnvelope = `{"status":200,"age_ms":-5,"neighbour":"","body":"../x","header":{"Content-Type":["a/b"],"Set-Cookie":["a=b"],
"Strict-Transport-Security":["max-age=9"],"Alt-Svc":["h3"],"Clear-Site-Data":["*"],"Vary":["a\r\nSet-Cookie: b"],"Broadside-Source":["origin"]}}`

func TestEnvelopeCarriesOnlyHarmlessFields(t *testing.T) {
	e, err := ReadEnvelope(bytes.NewReader(envelope(hostileEnvelope)))
	if err != nil || fmt.Sprint(e.Header) != "map[Content-Type:[a/b]]" || e.Body != "" || e.AgeMS != 0 || e.Hops != 1 {
		t.Errorf("%+v, %v", e, err)
	}
	e.Header.Set("X-Client-Address", "here")
	if bytes.Contains(e.Envelope(), []byte("here")) {
		t.Error("a field that is not listed goes on the air")
	}
	if _, err := ReadEnvelope(bytes.NewReader(envelope(`{"status":200,"header":{"Cache-Control":["private"]}}`))); err == nil {
		t.Error("a private response is taken")
	}
}

func FuzzEnvelopeAndEntry(f *testing.F) {
	f.Add(hostileEnvelope)
	f.Add(`{"status":200,"header":{"Cache-Control":["max-age=\"5\""]},"body":"a.body","age_ms":9223372036854775807}`)
	f.Fuzz(func(t *testing.T, text string) {
		if e := parseEntry([]byte(text)); e != nil && (e.Fresh() || e.Age() < 0 || strings.Contains(e.Body, "/")) {
			t.Errorf("%+v", e)
		}
		e, err := ReadEnvelope(bytes.NewReader(envelope(text)))
		if err != nil {
			return
		}
		for name := range e.Header {
			if !slices.Contains(sharedFields, name) {
				t.Error(name)
			}
		}
		e.CanAnswer(e.Header)
		if e.Age() < 0 || e.Hops < 1 || e.Fresh() && lifetime(e.Header) <= 0 {
			t.Errorf("%+v", e)
		}
	})
}

func TestNeighboursCannotFlushTheCache(t *testing.T) {
	c := open(t, t.TempDir(), 1e6)
	store(t, c, "http://example.org/kept", "", "", 300_000)
	for _, name := range []string{"a", "b", "c", "d"} {
		store(t, c, "http://example.org/"+name, "mac", "", 300_000)
	}
	if c.OriginCopy("http://example.org/kept") == nil || c.Best("http://example.org/d", anyEntry) == nil {
		t.Error("the origin's copy or the latest has gone")
	}
}

func TestStoresReserveIsLeftFree(t *testing.T) {
	dir, reserve := t.TempDir(), uint64(0)
	c := New(dir, 1e6, mode.Disks{Store: func() config.Store { return config.Store{Dir: dir, Reserve: &reserve} }})
	must.NoError(t, c.Load(anyEntry))
	store(t, c, "http://example.org/", "", "", 100)
	reserve = 1 << 60
	for _, size := range []int64{0, 100} {
		s, err := c.Spool()
		must.NoError(t, err)
		if err := s.Reserve(size); !errors.Is(err, errNoRoom) {
			t.Errorf("%d bytes: %v", size, err)
		}
		s.Discard()
	}
	if c.OriginCopy("http://example.org/") == nil {
		t.Error("what was cached has gone")
	}
}
