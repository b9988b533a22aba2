package repo

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"broadside/certs"
	"broadside/internal/test/must"
)

func TestAChangeBetweenReadingsIsNoticed(t *testing.T) {
	first := strings.Repeat("x", 3*certs.BlockSize)
	p := newPacker()
	c := must.Get(p.measure(t.Context(), strings.NewReader(first)))
	for what, second := range map[string]string{"altered": first[1:] + "y", "grown": first + "x", "shrunk": first[1:], "emptied": ""} {
		if _, err := p.pack(t.Context(), discardAt{}, strings.NewReader(second), c); !errors.Is(err, errUnstable) {
			t.Errorf("%s: got %v", what, err)
		}
	}
}

func TestAFileThatIsBeingWritten(t *testing.T) {
	pub := newTestPublisher(t, "busy")
	pub.publish(Options{})
	f := must.Get(os.OpenFile(filepath.Join(pub.folder, "busy"), os.O_WRONLY, 0))
	defer f.Close()
	var stop atomic.Bool
	var writer sync.WaitGroup
	defer writer.Wait()
	defer stop.Store(true)
	writer.Go(func() {
		for i := 0; !stop.Load(); i++ {
			must.Get(f.WriteAt(bytes.Repeat([]byte{byte(i)}, 1000), int64(i%997)*1000))
		}
	})
	for range 10 {
		if err := pub.tryPublish(Options{}); err != nil {
			must.ErrorContains(t, err, `"busy"`, "keeps changing")
		}
		pub.content(pub.open().files["busy"])
	}
}
