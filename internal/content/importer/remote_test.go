package importer

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/content/repo"
	"broadside/internal/test/must"
)

// A scriptedConn is a connection that returns prepared input and records what is written to it.
type scriptedConn struct {
	io.Reader
	written bytes.Buffer
}

func (s *scriptedConn) Write(p []byte) (int, error) { return s.written.Write(p) }

func message(k kind, body string) string {
	return string(binary.BigEndian.AppendUint32([]byte{byte(k)}, uint32(len(body)))) + body
}

func request(handle uint32, off int64, size uint32, name string) string {
	be := binary.BigEndian
	return message(kindRead, string(be.AppendUint64(be.AppendUint32(be.AppendUint64(be.AppendUint32(nil, handle), uint64(off)), size), 0))+name)
}

const secret = "not part of the repository"

func folderWithSecret(t testing.TB) *Folder {
	w := newFixture(t)
	w.publish(w.signer, files{"a": "1"})
	must.Do(os.WriteFile(filepath.Join(w.repo, "maps.key"), []byte(secret), 0o600))
	src := must.Get(OpenFolder(w.repo))
	t.Cleanup(func() { must.Do(src.Close()) })
	return src
}

func TestClientRefusesWhatNoImportNeeds(t *testing.T) {
	src := folderWithSecret(t)
	var handles string
	for i := range uint32(maxHandles + 1) {
		handles += request(i, 0, 1, repo.ProviderListName)
	}
	for input, cause := range map[string]string{
		request(1, 0, 99, "maps.key"):                   "refused",
		request(1, 0, 99, "p-maps/../maps.key"):         "refused",
		request(1, -1, 99, repo.ProviderListName):       "refused",
		request(1, 0, maxRead+1, repo.ProviderListName): "refused",
		handles:             "refused",
		"p\xff\xff\xff\xff": "the limit is",
		message('?', ""):    "restart the daemon",
		"":                  "EOF",
	} {
		_, err := Remote(t.Context(), &scriptedConn{Reader: strings.NewReader(input)}, src, nil)
		must.ErrorContains(t, err, cause)
	}
}

func TestDaemonStopsAtABadClient(t *testing.T) {
	w := newFixture(t)
	providerList := message(kindData, "broadside repository 1\nfuel 1\nmaps 1\n")
	for input, cause := range map[string]string{
		providerList:                          "EOF",
		providerList + "D\xff\xff\xff\xff":    "the limit is",
		providerList + message(kindClose, ""): "unexpected message",
	} {
		conn := &scriptedConn{Reader: strings.NewReader(input)}
		must.ErrorContains(t, ServeRemote(t.Context(), conn, w.store, w.subscribed), "connection to the import command", cause)
		if strings.Contains(conn.written.String(), "p-maps") {
			t.Error("the daemon went on to the next provider")
		}
	}
}

func TestDaemonCanStopWhileTheClientIsSilent(t *testing.T) {
	w := newFixture(t)
	client, daemon := net.Pipe()
	defer client.Close()
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		_, _, _ = (&messageConn{conn: client}).receive(maxBody)
		cancel()
	}()
	must.ErrorContains(t, ServeRemote(ctx, daemon, w.store, w.subscribed), "closed")
}

func TestPublishDuringAnImport(t *testing.T) {
	directAndRemote(t, func(t *testing.T, w *fixture) {
		// Random names make the manifest too large for one read.
		first := files{}
		for range 400 {
			first[fmt.Sprintf("%x", random(120))] = ""
		}
		w.publish(w.signer, first)
		if size := must.Get(os.Stat(filepath.Join(w.repo, repo.ManifestName("maps")))).Size(); size <= streamSize {
			t.Fatalf("the manifest has only %d bytes", size)
		}
		w.afterRead = func(name string) {
			if name == repo.ManifestName("maps") {
				w.publish(w.signer, files{"new": "1"})
			}
		}
		report, err := w.tryImport(t.Context(), w.repo, nil)
		must.Do(errors.Join(err, report.Err()))
		w.expect(first)
	})
}

func FuzzRemote(f *testing.F) {
	src := folderWithSecret(f)
	f.Add(request(1, 0, 99, repo.ProviderListName) + message(kindClose, "\x00\x00\x00\x01") +
		message(kindProgress, `{"done":1}`) + message(kindResult, `{"report":{"failed":1}}`))
	f.Add(request(1, 0, 99, "maps.key"))
	f.Fuzz(func(t *testing.T, input string) {
		conn := &scriptedConn{Reader: strings.NewReader(input)}
		report, _ := Remote(t.Context(), conn, src, nil)
		if strings.Contains(conn.written.String(), secret) || strings.Contains(fmt.Sprint(report.Err()), "\x1b") {
			t.Error("a secret went out, or an escape came in")
		}
	})
}

func FuzzServeRemote(f *testing.F) {
	w := newFixture(f)
	w.publish(w.signer, files{"a": "1"})
	manifest := must.Get(os.ReadFile(filepath.Join(w.repo, repo.ManifestName("maps"))))
	f.Add(message(kindData, "broadside repository 1\nmaps 1\n") + message(kindData, string(manifest)) +
		message(kindError, "cause") + message(kindData, "2"))
	f.Fuzz(func(t *testing.T, input string) {
		_ = ServeRemote(t.Context(), &scriptedConn{Reader: strings.NewReader(input)}, w.store, w.subscribed)
		if got, err := os.ReadFile(filepath.Join(w.dir, "files/maps/a")); err == nil && string(got) != "1" {
			t.Errorf("installed %q", got)
		}
	})
}
