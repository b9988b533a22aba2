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

// ServeRemote runs Import in a daemon. It reads the repository through Remote, which runs at the
// other end of conn. It returns the error from Import, which Remote also receives, or else an error
// of the connection. If conn is an io.Closer, it is closed when ctx ends.
func ServeRemote(ctx context.Context, conn io.ReadWriter, store *filestore.Store, subscribed pattern.List) error {
	defer closeWhenDone(ctx, conn)()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	src := &remoteSource{messageConn: messageConn{conn: conn}, stop: stop}
	report, err := Import(ctx, src, store, subscribed, func(p Progress) { src.sendJSON(kindProgress, p) })
	last := result{Report: report}
	if err != nil {
		last.Error = errorText(err)
	}
	src.sendJSON(kindResult, last)
	if err != nil {
		return err
	}
	return src.connErr
}

// A remoteSource is a Source that reads files by asking the client.
type remoteSource struct {
	messageConn
	stop    context.CancelCauseFunc
	connErr error // once set, the connection is not used again
	handles uint32
}

// recordError stops the import at the first error of the connection. It returns that first error,
// or nil if there has been none.
func (s *remoteSource) recordError(err error) error {
	if err != nil && s.connErr == nil {
		// The error is not wrapped, because an EOF on the connection must not be mistaken for the
		// end of a file.
		s.connErr = errors.New("the connection to the import command failed: " + err.Error())
		s.stop(s.connErr)
	}
	return s.connErr
}

func (s *remoteSource) sendMessage(k kind, body []byte) error {
	if s.connErr != nil {
		return s.connErr
	}
	return s.recordError(s.send(k, body))
}

// sendJSON sends v as JSON. A failure is recorded in s.connErr.
func (s *remoteSource) sendJSON(k kind, v any) {
	body, err := json.Marshal(v)
	if err := s.recordError(err); err != nil {
		return
	}
	_ = s.sendMessage(k, body)
}

// Open sends no message. The client opens the file when it gets the first read for the handle.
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
	if err := f.src.sendMessage(kindRead, append(be.AppendUint64(request, uint64(f.until)), f.name...)); err != nil {
		return 0, err
	}
	k, body, err := f.src.receive(max(len(p), maxCause))
	switch {
	case err != nil:
		return 0, f.src.recordError(err)
	case k == kindData && len(body) == len(p):
		return copy(p, body), nil
	case k == kindData && len(body) < len(p):
		return copy(p, body), io.EOF
	case k == kindMissing:
		return 0, &fs.PathError{Op: "open", Path: f.name, Err: fs.ErrNotExist}
	case k == kindError && len(body) <= maxCause:
		return 0, errors.New(string(body))
	case k == kindWeb && len(body) <= maxCause:
		cause := new(web.Error)
		if err := json.Unmarshal(body, cause); err == nil {
			return 0, cause
		}
	}
	return 0, f.src.recordError(fmt.Errorf("unexpected message %q of %d bytes", k, len(body)))
}

func (f *remoteFile) Close() error {
	return f.src.sendMessage(kindClose, binary.BigEndian.AppendUint32(nil, f.handle))
}
