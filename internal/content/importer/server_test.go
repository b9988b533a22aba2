package importer

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/content/importer/web"
	"broadside/internal/content/repo"
	"broadside/internal/test/must"
)

// A testServer serves the fixture's repository over HTTP, and records the requests.
type testServer struct {
	url string

	mu        sync.Mutex
	requests  []string // "NAME[ RANGE]"
	intercept func(w http.ResponseWriter, name string) (answered bool)
}

func (w *fixture) serve() *testServer {
	s := new(testServer)
	server := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		s.requests = append(s.requests, strings.TrimSpace(r.URL.Path[1:]+" "+r.Header.Get("Range")))
		answered := s.intercept != nil && s.intercept(out, r.URL.Path[1:])
		s.mu.Unlock()
		if !answered {
			// Send a later date, so that no file is too recent to have a validator.
			out.Header().Set("Date", time.Now().Add(time.Hour).UTC().Format(http.TimeFormat))
			http.FileServer(http.Dir(w.repo)).ServeHTTP(out, r)
		}
	}))
	w.t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

func (s *testServer) set(intercept func(http.ResponseWriter, string) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.intercept = intercept
}

// blobs returns the requests for blobs since the last call.
func (s *testServer) blobs() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := s.requests
	s.requests = nil
	return slices.DeleteFunc(all, func(r string) bool { return !repo.IsBlobName(strings.Fields(r)[0]) })
}

func (w *fixture) blobName(name string) string {
	_, all := w.manifest()
	return repo.BlobName("maps", all[name].Blob().ID())
}

func TestEachFileIsOneRequestAndResumingTwo(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		const size = 6 * runBlocks * certs.BlockSize
		// These files are real content that looks like HTML. They must not be mistaken for a login
		// page.
		content := files{"large": random(size), "page": "<html>" + random(5000), "small": "<html>"}
		w.publish(w.signer, content)
		s, layout := w.serve(), certs.NewLayout(size)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var last Progress
		_, _ = w.tryImport(ctx, s.url, func(p Progress) {
			last = p
			if p.Name == "large" && p.Done > p.Size/2 {
				cancel()
			}
		})
		must.Equal(t, "first import", s.blobs(), []string{w.blobName(""), w.blobName("small"), w.blobName("page"), w.blobName("large")})

		nodes, done := layout.Offset(layout.Nodes()), last.Done
		must.Get(w.tryImport(t.Context(), s.url, func(p Progress) { last = p }))
		must.Equal(t, "second import", s.blobs(), []string{
			fmt.Sprintf("%s bytes=0-%d", w.blobName("large"), nodes-1), fmt.Sprintf("%s bytes=%d-", w.blobName("large"), nodes+int64(done)),
		})
		must.Equal(t, "job at the end", [2]uint64{last.JobDone, last.JobSize}, [2]uint64{size - done, size - done})
		w.expect(content)
	})
}

func TestUrgentFilesComeFirst(t *testing.T) {
	w := newFixture(t)
	folder := t.TempDir()
	must.Do(os.WriteFile(filepath.Join(folder, "urgent"), []byte(random(9000)), 0o644))
	w.publish(w.signer, files{"a": "longer", "b": "short"})
	must.Get(repo.Publish(t.Context(), w.repo, folder, w.signer, repo.Options{Priority: new(uint8(9))}))
	var order []string
	must.Get(w.tryImport(t.Context(), w.repo, func(p Progress) { order = append(order, p.Name) }))
	must.Equal(t, "order", order, []string{"", "urgent", "b", "a"})
}

func TestTrimmedVersionIsReplacedByTheNewOne(t *testing.T) {
	for _, overHTTP := range []bool{false, true} {
		directAndRemote(t, func(t *testing.T, w *fixture) {
			w.publish(w.signer, files{"a": "1", "b": "22", "c": "333"})
			next, where := files{"a": "1", "b": "4444", "c": "55555"}, w.repo
			if overHTTP {
				where = w.serve().url
			}
			report := must.Get(w.tryImport(t.Context(), where, func(p Progress) {
				if p.Name == "a" {
					w.publish(w.signer, next)
					must.Get(repo.Trim(t.Context(), w.repo, nil, repo.TrimOptions{}))
				}
			}))
			report.Bytes = 0
			must.Equal(t, "report", report, Report{Installed: 3, Trusted: justMaps})
			w.expect(next)
		})
	}
}

func TestManifestReplacedDuringALostConnectionIsReadAgain(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		w.publish(w.signer, files{"a": "1"})
		s, dropped := w.serve(), false
		s.set(func(out http.ResponseWriter, name string) bool {
			if dropped || name != repo.ManifestName("maps") {
				return false
			}
			dropped = true
			out.Header().Set("ETag", `"older"`)
			out.Header().Set("Content-Length", "500")
			_, _ = io.WriteString(out, "\x1f\x8b the start of another")
			return true
		})
		must.Equal(t, "report", w.runImport(s.url), Report{Installed: 1, Trusted: justMaps})
	})
}

func TestPageInPlaceOfAFile(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		w.publish(w.signer, files{"a": "1", "b": random(9000), "c": random(10_000)})
		s, lost, portal := w.serve(), w.blobName("b"), false
		page := func(out http.ResponseWriter) bool {
			_, _ = io.WriteString(out, "\n<!DOCTYPE html><title>Welcome</title>")
			return true
		}
		s.set(func(out http.ResponseWriter, name string) bool {
			portal = portal || name == lost
			return portal && page(out)
		})
		_, err := w.tryImport(t.Context(), s.url, nil)
		must.ErrorContains(t, err, "web page came in place of broadside.txt", "login")
		w.expect(files{"a": "1"})

		s.set(func(out http.ResponseWriter, name string) bool { return name == lost && page(out) })
		report := w.runImport(s.url)
		must.ErrorContains(t, report.Err(), "1 item", "maps/b: ", "a web page came in its place")
		must.Equal(t, "installed", report.Installed, 1)
	})
}

func TestOutageEndsTheImport(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		w.publish(w.signer, files{"a": "1", "b": "22", "c": "333"})
		s, second := w.serve(), w.blobName("b")
		s.set(func(out http.ResponseWriter, name string) bool {
			if name == second {
				out.WriteHeader(http.StatusUnauthorized)
			}
			return name == second
		})
		_, err := w.tryImport(t.Context(), s.url, nil)
		must.ErrorContains(t, err, "401", "user:password")
		w.expect(files{"a": "1"})
	})
}

func TestUncachedNodesUseASecondRequest(t *testing.T) {
	w, content := newFixture(t), random(3*runBlocks*certs.BlockSize)
	w.publish(w.signer, files{"a": content})
	s, layout := w.serve(), certs.NewLayout(uint64(len(content)))
	src := OpenURL(t.Context(), must.Get(web.Parse(s.url)))
	defer src.Close()
	b := must.Get(openBlob(src, w.blobName("a"), &layout))
	defer b.close()
	b.cacheLimit = layout.Offset(2) + 1
	_, all := w.manifest()
	reader := certs.NewReader(all["a"].Blob(), b)
	var got []byte
	for first := uint32(0); first < layout.Blocks(); first += runBlocks {
		got = append(got, must.Get(reader.ReadBlocks(nil, first, min(first+runBlocks, layout.Blocks())))...)
	}
	must.Equal(t, "content", bytes.HasSuffix(got, []byte(content)), true)
	must.Equal(t, "requests", s.blobs(), []string{b.name, fmt.Sprintf("%s bytes=%d-%d", b.name, layout.Offset(2), b.nodesEnd-1)})
}

func TestSmallGapsCostNoRequest(t *testing.T) {
	w, content := newFixture(t), files{"a": random(900 * certs.BlockSize)}
	w.publish(w.signer, content)
	record, all := w.manifest()
	must.Get(w.store.AddProvider(record))
	// These blocks have already arrived by radio.
	in, packed, layout := must.Get(w.store.Begin(all["a"])), must.Get(os.ReadFile(w.blobPath("a"))), certs.NewLayout(all["a"].Size)
	for _, held := range [][2]uint32{{20, 30}, {100, 200}, {300, 700}, {800, layout.Blocks()}} {
		must.Do(in.Write(held[0], held[1], packed[layout.Offset(held[0]):layout.Offset(held[1])]))
	}
	in.Close()
	s, name := w.serve(), w.blobName("a")
	w.runImport(s.url)
	must.Equal(t, "requests", s.blobs()[1:], []string{
		fmt.Sprintf("%s bytes=0-%d", name, layout.Offset(300)-1), fmt.Sprintf("%s bytes=%d-%d", name, layout.Offset(700), layout.Offset(800)-1),
	})
	w.expect(content)
}
