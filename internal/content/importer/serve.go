package importer

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"broadside/filestore"
	"broadside/internal/content/importer/web"
	"broadside/internal/content/pattern"
)

// ServeRemote runs Import in a daemon, on a repository that Remote reads for it
// at the other end of conn. It returns Import's error, which Remote gets too, or
// the connection's. If conn is an io.Closer, it is closed when ctx ends.
func ServeRemote(ctx context.Context, conn io.ReadWriter, store *filestore.Store, wanted pattern.List) error {
	defer closeWhenDone(ctx, conn)()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	src := &remoteSource{wire: wire{conn: conn}, stop: stop}
	report, err := Import(ctx, src, store, wanted, func(p Progress) { src.tell(kindProgress, p) })
	last := result{Report: report}
	if err != nil {
		last.Error = clip(err)
	}
	src.tell(kindResult, last)
	if err != nil {
		return err
	}
	return src.broken
}

// A remoteSource asks the client for bytes.
type remoteSource struct {
	wire
	stop    context.CancelCauseFunc
	broken  error // once set, the connection is not used again
	handles uint32
}

func (s *remoteSource) check(err error) error {
	if err != nil && s.broken == nil {
		// As text: an EOF here must not pass for the end of a file.
		s.broken = errors.New("the connection to the import command failed: " + err.Error())
		s.stop(s.broken)
	}
	return s.broken
}

func (s *remoteSource) post(k kind, body []byte) error {
	if s.broken != nil {
		return s.broken
	}
	return s.check(s.send(k, body))
}

// tell leaves any failure in broken.
func (s *remoteSource) tell(k kind, v any) {
	if body, err := json.Marshal(v); s.check(err) == nil {
		_ = s.post(k, body)
	}
}

// Open costs no round trip: the client opens a handle at its first read.
func (s *remoteSource) Open(name string) (File, error) {
	s.handles++
	return &remoteFile{src: s, handle: s.handles, name: name, until: web.ToTheEnd}, nil
}

type remoteFile struct {
	src    *remoteSource
	handle uint32
	name   string
	until  int64
}

func (f *remoteFile) Expect(until int64) { f.until = until }

func (f *remoteFile) ReadAt(p []byte, off int64) (int, error) {
	be := binary.BigEndian
	request := be.AppendUint32(be.AppendUint64(be.AppendUint32(nil, f.handle), uint64(off)), uint32(len(p)))
	if err := f.src.post(kindRead, append(be.AppendUint64(request, uint64(f.until)), f.name...)); err != nil {
		return 0, err
	}
	k, body, err := f.src.receive(max(len(p), maxCause))
	switch {
	case err != nil:
		return 0, f.src.check(err)
	case k == kindData && len(body) == len(p):
		return copy(p, body), nil
	case k == kindData && len(body) < len(p):
		return copy(p, body), io.EOF
	case k == kindMissing:
		return 0, &fs.PathError{Op: "open", Path: f.name, Err: fs.ErrNotExist}
	case k == kindError && len(body) <= maxCause:
		return 0, errors.New(string(body))
	case k == kindWeb && len(body) <= maxCause:
		if cause := new(web.Error); json.Unmarshal(body, cause) == nil {
			return 0, cause
		}
	}
	return 0, f.src.check(fmt.Errorf("unexpected message %q of %d bytes", k, len(body)))
}

func (f *remoteFile) Close() error {
	return f.src.post(kindClose, binary.BigEndian.AppendUint32(nil, f.handle))
}
