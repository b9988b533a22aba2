package cal

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"strings"

	"broadside/certs"
	"broadside/internal/base/durable"
	"broadside/internal/base/text"
	"broadside/internal/mode/cal/protocol"
)

const (
	// queueDir has the copies that `cal put` makes, which go once they are handed over.
	queueDir  = workDir + "/queue"
	draftsDir = workDir + "/drafts"
)

func (r record) isQueued() bool { return strings.HasPrefix(r.Path, queueDir+"/") }

// enqueue makes a durable copy. The scan sees it only when it is whole.
func (o *outbox) enqueue(name string, content io.Reader, size int64) (*item, error) {
	if err := certs.CheckName(name); err != nil || strings.Contains(name, "/") {
		return nil, fmt.Errorf("%q cannot be a recording's name\nRename the file", name)
	}
	if room, err := o.disks.UsableSpace(o.cfg.Dir); err != nil {
		return nil, err
	} else if room = min(room, protocol.MaxSize); size < 0 || uint64(size) > room {
		return nil, fmt.Errorf("a copy is needed, and %s has room for %s\nMove the file into that folder instead", o.cfg.Dir, text.Bytes(room))
	}
	file, hash := path.Join(queueDir, rand.Text(), name), sha256.New()
	draft, final := path.Join(o.cfg.Dir, draftsDir, rand.Text()), path.Join(o.cfg.Dir, file)
	_, err := durable.Mkdir(path.Dir(draft), durable.Group)
	if err == nil {
		err = durable.Replace(draft, durable.Group, func(w io.Writer) error {
			_, err := io.CopyN(io.MultiWriter(w, hash), content, size)
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	defer os.Remove(draft) //nolint:errcheck // it has moved, or goes at the next start
	defer o.markQueuing(file)()
	changed, dirErr := durable.Mkdir(path.Dir(final), durable.Group)
	if err := errors.Join(dirErr, os.Rename(draft, final), durable.Sync(append(changed, path.Dir(final))...)); err != nil {
		return nil, err
	}
	info, err := os.Stat(final)
	if err != nil {
		return nil, err
	}
	r := newRecord(file, protocol.Recording{Producer: o.producer, Name: name, Size: uint64(size), SHA256: [sha256.Size]byte(hash.Sum(nil))})
	r.Modified = info.ModTime().UnixNano()
	return o.add(r)
}

// markQueuing keeps the watcher from a file, however slow the disk is.
func (o *outbox) markQueuing(file string) (done func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queuing[file] = true
	return func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.queuing, file)
	}
}
