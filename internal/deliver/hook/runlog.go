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

// The run log's format is in docs/internals/storage.md.
const (
	runLogFile   = "told"
	runLogFormat = "broadside told "
	runLogHeader = runLogFormat + "1\n"
	digestDigits = 16
	removedMark  = "-" // stands in place of the digest of a removed file

	// runLogSlack is the number of bytes by which a run log may exceed twice its compacted
	// size.
	runLogSlack = 64 << 10
)

// A runLog is a file in the store's folder that records the runs of the command. For each
// changed file, it holds the digest of the content that the command was last run for. Any
// difference between the run log and the store is a missed run, no matter how the process
// ended. A commit therefore never has to wait for the run log, and a line that is lost in a
// power cut only causes one repeated run.
type runLog struct {
	store             string
	bytesUntilCompact int // the bytes that may be appended before the run log is compacted
}

// read returns the digests by "provider/name", and the size of the run log in bytes. The size
// is 0 if the run log is missing or any line is invalid.
func (r *runLog) read() (digests map[string]string, size int, err error) {
	root, err := os.OpenRoot(r.store)
	if err != nil {
		return nil, 0, err
	}
	defer root.Close()
	data, err := root.ReadFile(runLogFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, 0, err
	}
	return parseRunLog(string(data))
}

func parseRunLog(text string) (digests map[string]string, size int, err error) {
	digests = map[string]string{}
	lines, known := strings.CutPrefix(text, runLogHeader)
	if !known && strings.HasPrefix(text, runLogFormat) {
		header, _, _ := strings.Cut(text, "\n")
		return nil, 0, fmt.Errorf("the store's file %s has the format %.40q: upgrade broadside, or delete that file", runLogFile, header)
	} else if !known {
		return digests, 0, nil
	}
	size = len(text)
	for line := range strings.Lines(lines) {
		line, ended := strings.CutSuffix(line, "\n")
		digest, file, _ := strings.Cut(line, " ")
		provider, name, _ := strings.Cut(file, "/")
		switch {
		case !ended || certs.CheckProviderName(provider) != nil || certs.CheckName(name) != nil:
			size = 0
		case digest == removedMark:
			delete(digests, file)
		case len(digest) == digestDigits:
			digests[file] = digest
		default:
			size = 0
		}
	}
	return digests, size, nil
}

func formatRunLog(digests map[string]string) []byte {
	text := []byte(runLogHeader)
	for _, file := range slices.Sorted(maps.Keys(digests)) {
		text = appendLine(text, file, digests[file])
	}
	return text
}

func appendLine(text []byte, file, digest string) []byte {
	return fmt.Appendf(text, "%s %s\n", digest, file)
}

// add appends a line with a file's digest. It must not be called again after an error, because
// the error may have left part of a line.
func (r *runLog) add(file, digest string) error {
	// The root user may be working in another user's folder, so no symbolic link may lead out
	// of that folder.
	root, err := os.OpenRoot(r.store)
	if err != nil {
		return err
	}
	defer root.Close()
	if _, err := root.Stat(runLogFile); r.bytesUntilCompact <= 0 || err != nil {
		if err := r.compact(root); err != nil {
			return err
		}
	}
	f, err := osfile.OpenIn(root, runLogFile, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	written, err := f.Write(appendLine(nil, file, digest))
	r.bytesUntilCompact -= written
	return errors.Join(err, f.Close())
}

// compact rewrites the run log if it is missing, damaged or mostly outdated.
func (r *runLog) compact(root *os.Root) error {
	digests, size, err := r.read()
	if err != nil {
		return err
	}
	text := formatRunLog(digests)
	r.bytesUntilCompact = 2*len(text) + runLogSlack - size
	if size > 0 && r.bytesUntilCompact > 0 {
		return nil
	}
	r.bytesUntilCompact = len(text) + runLogSlack
	const draft = runLogFile + ".new"
	_ = root.Remove(draft) // If an old draft cannot be removed, creating the new one fails.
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
	if err := root.Rename(draft, runLogFile); err != nil {
		return err
	}
	return durable.Sync(r.store)
}
