package hook

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"

	"broadside/certs"
	"broadside/internal/base/durable"
	"broadside/internal/base/osfile"
)

// The record's format is in docs/internals/storage.md.
const (
	recordFile    = "told"
	recordFormat  = "broadside told "
	recordHeader  = recordFormat + "1\n"
	contentDigits = 16
	removed       = "-" // in place of a content

	// recordSlack is the bytes by which a record may exceed twice its least size.
	recordSlack = 64 << 10
)

// A record keeps, in the store's folder, the content that the command was last told
// each file has. What differs from the store is owed, however the process ended. So no
// commit waits for the record, and a line that a power cut takes costs a repeated run.
type record struct {
	store string
	room  int // bytes that may be appended before it is tidied
}

// read returns the contents by "provider/name". size is 0 unless every line is sound.
func (r *record) read() (told map[string]string, size int, err error) {
	root, err := os.OpenRoot(r.store)
	if err != nil {
		return nil, 0, err
	}
	defer root.Close()
	data, err := root.ReadFile(recordFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, 0, err
	}
	return parseRecord(string(data))
}

func parseRecord(text string) (told map[string]string, size int, err error) {
	told = map[string]string{}
	lines, known := strings.CutPrefix(text, recordHeader)
	if !known && strings.HasPrefix(text, recordFormat) {
		header, _, _ := strings.Cut(text, "\n")
		return nil, 0, fmt.Errorf("the store's file %s has the format %.40q: upgrade broadside, or delete that file", recordFile, header)
	} else if !known {
		return told, 0, nil
	}
	size = len(text)
	for line := range strings.Lines(lines) {
		line, ended := strings.CutSuffix(line, "\n")
		content, file, _ := strings.Cut(line, " ")
		provider, name, _ := strings.Cut(file, "/")
		switch {
		case !ended || certs.CheckProviderName(provider) != nil || certs.CheckName(name) != nil:
			size = 0
		case content == removed:
			delete(told, file)
		case len(content) == contentDigits:
			told[file] = content
		default:
			size = 0
		}
	}
	return told, size, nil
}

func formatRecord(told map[string]string) []byte {
	text := []byte(recordHeader)
	for _, file := range slices.Sorted(maps.Keys(told)) {
		text = appendLine(text, file, told[file])
	}
	return text
}

func appendLine(text []byte, file, content string) []byte {
	return fmt.Appendf(text, "%s %s\n", content, file)
}

// note must not be called again after an error, which may have left part of a line.
func (r *record) note(file, content string) error {
	// Root may be working in another user's folder, so no link may lead out of it.
	root, err := os.OpenRoot(r.store)
	if err != nil {
		return err
	}
	defer root.Close()
	if _, err := root.Stat(recordFile); r.room <= 0 || err != nil {
		if err := r.tidy(root); err != nil {
			return err
		}
	}
	f, err := osfile.OpenIn(root, recordFile, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	written, err := f.Write(appendLine(nil, file, content))
	r.room -= written
	return errors.Join(err, f.Close())
}

// tidy rewrites a record that is missing, damaged or mostly outdated.
func (r *record) tidy(root *os.Root) error {
	told, size, err := r.read()
	if err != nil {
		return err
	}
	text := formatRecord(told)
	r.room = 2*len(text) + recordSlack - size
	if size > 0 && r.room > 0 {
		return nil
	}
	r.room = len(text) + recordSlack
	const draft = recordFile + ".new"
	_ = root.Remove(draft) // if one stays, making it fails
	f, err := osfile.OpenIn(root, draft, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	if uid, gid, other := otherOwner(r.store); other {
		err = f.Chown(int(uid), int(gid))
	}
	_, writeErr := f.Write(text)
	if err := errors.Join(err, writeErr, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, root.Remove(draft))
	}
	if err := root.Rename(draft, recordFile); err != nil {
		return err
	}
	return durable.Sync(r.store)
}
