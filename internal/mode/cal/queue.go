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
	// queueDir holds the copies that `cal put` makes. Each is deleted once a consumer has stored
	// it.
	queueDir = workDir + "/queue"
	tempDir  = workDir + "/drafts"
)

func (r fileState) isQueued() bool { return strings.HasPrefix(r.Path, queueDir+"/") }

// enqueue copies content into the queue, and syncs it to disk. The scanner cannot see the copy
// until it is complete.
func (o *outbox) enqueue(name string, content io.Reader, size int64) (*item, error) {
	if err := certs.CheckName(name); err != nil || strings.Contains(name, "/") {
		return nil, fmt.Errorf("%q cannot be a recording's name\nRename the file", name)
	}
	usable, err := o.disks.UsableSpace(o.cfg.Dir)
	if err != nil {
		return nil, err
	}
	usable = min(usable, protocol.MaxSize)
	if size < 0 || uint64(size) > usable {
		return nil, fmt.Errorf("a copy is needed, and %s has room for %s\nMove the file into that folder instead", o.cfg.Dir, text.Bytes(usable))
	}
	file := path.Join(queueDir, rand.Text(), name)
	hash := sha256.New()
	temp := path.Join(o.cfg.Dir, tempDir, rand.Text())
	final := path.Join(o.cfg.Dir, file)
	_, err = durable.Mkdir(path.Dir(temp), durable.Group)
	if err == nil {
		err = durable.Replace(temp, durable.Group, func(w io.Writer) error {
			_, err := io.CopyN(io.MultiWriter(w, hash), content, size)
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	defer os.Remove(temp) //nolint:errcheck // the file has been moved, or else is removed at the next start
	defer o.markQueuing(file)()
	changed, dirErr := durable.Mkdir(path.Dir(final), durable.Group)
	if err := errors.Join(dirErr, os.Rename(temp, final), durable.Sync(append(changed, path.Dir(final))...)); err != nil {
		return nil, err
	}
	info, err := os.Stat(final)
	if err != nil {
		return nil, err
	}
	r := newFileState(file, protocol.Recording{Producer: o.producer, Name: name, Size: uint64(size), SHA256: [sha256.Size]byte(hash.Sum(nil))})
	r.Modified = info.ModTime().UnixNano()
	return o.add(r)
}

// markQueuing makes the scanner ignore a file until done is called, however slow the disk is.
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
