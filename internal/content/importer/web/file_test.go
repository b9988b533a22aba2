package web

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"broadside/internal/test/must"
)

func TestFilesStreamOverOneConnection(t *testing.T) {
	withServer(t, func(w http.ResponseWriter, r *http.Request, n int) {
		switch n {
		case 2:
			http.NotFound(w, r)
		case 3: // in chunks
			_, _ = w.Write(content)
		default:
			static(w, r, n)
		}
	}, func(s *testServer) {
		s.expect(blobName, 0, content)
		_, err := s.read(blobName, 0, 1)
		expectError(s.t, err, Missing, "404")
		s.expect(blobName, 0, content)
		s.expect(blobName, 0, content)
		must.Equal(s.t, "ranges", s.headers("Range"), ",,,")
		must.Equal(s.t, "connections", s.dials, 1)
		must.Equal(s.t, "address", s.requests[0].URL.String(), "/repo/"+blobName+"?key=s3cret")
	})
}

func TestOnlyWhatIsExpectedIsAskedFor(t *testing.T) {
	withServer(t, static, func(s *testServer) {
		f, p := s.Open(blobName), make([]byte, 1000)
		defer f.Close()
		for _, read := range [][2]int64{{0, 6000}, {5000, 6000}, {600_000, 601_000}, {999_000, ToTheEnd}} {
			f.Expect(read[1])
			if _, err := f.ReadAt(p, read[0]); err != nil || string(p) != string(content[read[0]:][:len(p)]) {
				s.t.Errorf("at %d: %v", read[0], err)
			}
		}
		must.Equal(s.t, "ranges", s.headers("Range"), "bytes=0-5999,bytes=600000-600999,bytes=999000-")
		must.Equal(s.t, "connections", s.dials, 1)
	})
}

func TestOddServersGiveTheSameBytes(t *testing.T) {
	for name, serve := range map[string]handler{
		"drops every 100 kB": func(w http.ResponseWriter, r *http.Request, n int) { static(&droppingWriter{w, 100_000}, r, n) },
		"ignores ranges, and drops": func(w http.ResponseWriter, r *http.Request, n int) {
			r.Header.Del("Range")
			static(&droppingWriter{w, n * 600_000}, r, n)
		},
		"caps ranges": func(w http.ResponseWriter, r *http.Request, n int) {
			var from int
			_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d", &from)
			r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", from, from+50_000))
			static(w, r, n)
		},
		"gives another range": func(w http.ResponseWriter, r *http.Request, n int) {
			if r.Header.Get("Range") != "" {
				r.Header.Set("Range", "bytes=900000-")
			}
			static(w, r, n)
		},
		"stores it compressed": func(w http.ResponseWriter, r *http.Request, _ int) {
			w.Header().Set("Content-Encoding", "gzip")
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader(string(compress(content))))
		},
		"lists its encodings": func(w http.ResponseWriter, _ *http.Request, _ int) {
			w.Header().Set("Content-Encoding", "identity, GZIP")
			_, _ = w.Write(compress(content))
		},
		"is behind a proxy that answers 203": func(w http.ResponseWriter, _ *http.Request, _ int) {
			w.WriteHeader(http.StatusNonAuthoritativeInfo)
			_, _ = w.Write(content)
		},
		"spells the unit its own way": func(w http.ResponseWriter, _ *http.Request, _ int) {
			w.Header().Set("Content-Range", "Bytes 300000-999999/1000000")
			w.WriteHeader(http.StatusPartialContent)
			_, _ = w.Write(content[300_000:])
		},
		"names no real encoding": func(w http.ResponseWriter, r *http.Request, n int) {
			w.Header().Set("Content-Encoding", "UTF-8")
			static(w, r, n)
		},
		"gives no length, and drops": func(w http.ResponseWriter, _ *http.Request, n int) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			_, _ = fmt.Fprintf(conn, "HTTP/1.0 200 OK\r\n\r\n%s", content[:min(len(content), n*600_000)])
		},
		"stalls once": func(w http.ResponseWriter, r *http.Request, n int) {
			if n > 1 {
				static(w, r, n)
				return
			}
			_, _ = w.Write(content[:500_000])
			<-r.Context().Done()
		},
		"never ends": func(w http.ResponseWriter, _ *http.Request, _ int) {
			for _, err := w.Write(content); err == nil; {
				_, err = w.Write(content)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			withServer(t, serve, func(s *testServer) { s.expect(blobName, 300_000, content[300_000:]) })
		})
	}
}

func TestShortFileEnds(t *testing.T) {
	withServer(t, static, func(s *testServer) {
		for from, want := range map[int64]int{999_999: 1, 1e6: 0, 2e6: 0} {
			f := s.Open(blobName)
			if n, err := f.ReadAt(make([]byte, 10), from); n != want || !errors.Is(err, io.EOF) {
				s.t.Errorf("at %d: %d bytes, %v", from, n, err)
			}
			_ = f.Close()
		}
	})
}

func TestManifestIsUnpackedOnlyIfTheServerPackedIt(t *testing.T) {
	manifest := compress(append([]byte("broadside manifest 1\n"), content...))
	for _, sent := range [][]byte{manifest, compress(manifest)} {
		withServer(t, func(w http.ResponseWriter, _ *http.Request, _ int) {
			w.Header().Set("Content-Encoding", "gzip")
			_, _ = w.Write(sent)
		}, func(s *testServer) { s.expect(manifestName, 0, manifest) })
	}
}

func TestResumingNeverJoinsDifferentContents(t *testing.T) {
	for name, want := range map[string]struct {
		field, value string
		kind         Kind
		words        string
	}{
		manifestName: {"ETag", `"new"`, Replaced, "replaced"},
		blobName:     {"Content-Type", "Text/HTML", Failed, "web page"},
	} {
		withServer(t, func(w http.ResponseWriter, r *http.Request, n int) {
			if n > 1 {
				w.Header().Set(want.field, want.value)
			}
			static(&droppingWriter{w, 600_000}, r, n)
		}, func(s *testServer) {
			_, err := s.read(name, 0, len(content))
			expectError(s.t, err, want.kind, want.words)
		})
	}
}

func TestAnotherSizeShowsAReplacement(t *testing.T) {
	for _, size := range []int{500_000, 900_000} { // the first size ends before the offset at which reading resumes
		withServer(t, func(w http.ResponseWriter, r *http.Request, n int) {
			now := content
			if n > 1 {
				now = content[:size]
			}
			http.ServeContent(&droppingWriter{w, 600_000}, r, "", time.Time{}, strings.NewReader(string(now)))
		}, func(s *testServer) {
			_, err := s.read(manifestName, 0, len(content))
			expectError(s.t, err, Replaced, "replaced")
		})
	}
}

func TestARangeResponseNeedNotRepeatTheTime(t *testing.T) {
	withServer(t, func(w http.ResponseWriter, r *http.Request, n int) {
		w.Header().Set("ETag", `"same"`)
		if n == 1 {
			static(&droppingWriter{w, 600_000}, r, n)
		} else {
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader(string(content)))
		}
	}, func(s *testServer) { s.expect(manifestName, 0, content) })
}

// This can happen when a redirect leads to a different mirror than before.
func TestNotModifiedOfAnotherFileIsNotBelieved(t *testing.T) {
	withServer(t, static, func(s *testServer) {
		f, validator, err := s.OpenChanged(manifestName, Validator{Modified: time.Now().UTC().Format(http.TimeFormat)})
		if err != nil {
			s.t.Fatal(err)
		}
		_ = f.Close()
		_, _, err = s.OpenChanged(manifestName, validator)
		must.Equal(s.t, "with its own validator", err, ErrUnchanged)
	})
}

func TestEveryWaitEnds(t *testing.T) {
	repeat := func(head, again string, every time.Duration) handler {
		return func(w http.ResponseWriter, r *http.Request, _ int) {
			if strings.HasPrefix(head, "\x1f") {
				w.Header().Set("Content-Encoding", "gzip")
			}
			for _, _ = io.WriteString(w, head); http.NewResponseController(w).Flush() == nil; _, _ = io.WriteString(w, again) {
				select {
				case <-r.Context().Done():
					return
				case <-time.After(every):
				}
			}
		}
	}
	for name, serve := range map[string]handler{
		"no answer":         func(_ http.ResponseWriter, r *http.Request, _ int) { <-r.Context().Done() },
		"one byte a second": repeat("", "x", time.Second),
		"empty gzip blocks": repeat(string(compress(nil)[:10]), strings.Repeat("\x00\x00\x00\xff\xff", 1000), time.Second),
	} {
		t.Run(name, func(t *testing.T) {
			withServer(t, serve, func(s *testServer) {
				_, err := s.read(blobName, 0, len(content))
				must.Equal(s.t, "blamed on one file", expectError(s.t, err, Failed, "almost nothing").OneFile, false)
			})
		})
	}
}

func TestASlowReaderIsNotAStall(t *testing.T) {
	withServer(t, static, func(s *testServer) {
		f := s.Open(blobName)
		defer f.Close()
		for off := range int64(2) {
			if _, err := f.ReadAt(make([]byte, 1e5), off*1e5); err != nil {
				s.t.Fatal(err)
			}
			time.Sleep(2 * stallTimeout)
		}
		must.Equal(s.t, "ranges", s.headers("Range"), "")
	})
}

func TestARecentlyWrittenFileHasNoValidator(t *testing.T) {
	var written time.Time
	withServer(t, func(w http.ResponseWriter, r *http.Request, _ int) {
		w.Header().Set("ETag", fmt.Sprintf(`"%d"`, written.Unix()))
		http.ServeContent(w, r, "", written, strings.NewReader("text"))
	}, func(s *testServer) {
		written = time.Now()
		var validator Validator
		for _, want := range []error{nil, nil, nil, ErrUnchanged} {
			f, next, err := s.OpenChanged(manifestName, validator)
			must.Equal(s.t, "error", err, want)
			if err == nil {
				validator = next
				_ = f.Close()
			}
			time.Sleep(2 * time.Second)
		}
		must.Equal(s.t, "tags", s.headers("If-None-Match"), `,,,"946684800"`)
		must.Equal(s.t, "for caches", s.requests[3].Header.Get("Cache-Control"), "no-cache, no-transform")
	})
}

func FuzzAnswer(f *testing.F) {
	f.Add("HTTP/1.1 206 OK\r\nContent-Range: bytes 2-9/*\r\nContent-Length: 8\r\n\r\n23456789")
	f.Add("HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\n" + string(compress([]byte("0123456789"))))
	f.Add("HTTP/1.1 503 Busy\r\nRetry-After: 99999999999\r\n\r\n")
	f.Add("HTTP/1.1 302 Found\r\nLocation: /%zz?key=s3cret\r\n\r\n")
	f.Fuzz(func(t *testing.T, answer string) {
		withServer(t, func(w http.ResponseWriter, _ *http.Request, _ int) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			_, _ = io.WriteString(conn, answer)
		}, func(s *testServer) {
			_, err := s.read(blobName, 5, 10)
			if e, ok := errors.AsType[*Error](err); err != nil && (!ok || e.RetryAfter > maxRetryAfter || strings.Contains(e.Cause, "?key=s3cret")) {
				s.t.Errorf("got %#v", err)
			}
			if len(s.requests) > maxTries*maxRedirects {
				s.t.Errorf("%d requests", len(s.requests))
			}
		})
	})
}
