package poll

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"
	"time"

	"broadside/certs"
	"broadside/internal/config"
	"broadside/internal/content/importer"
	"broadside/internal/content/importer/web"
	"broadside/internal/status"
)

// codeIncomplete is the warning code for a poll in which some files failed.
const codeIncomplete = "source_incomplete"

var (
	errNoFolder         = errors.New("the folder is missing or empty")
	errUnreadableFolder = errors.New("the daemon may not read the folder")
)

// A fetcher polls a source once.
type fetcher func(context.Context, config.Source, *importer.PollSession, func(importer.Progress)) (importer.Report, error)

// fetch opens a source, polls it, and closes it again. Nothing stays open between polls. A
// connection could belong to a network that the device has left, and an open folder could not be
// unmounted.
func fetch(ctx context.Context, s config.Source, session *importer.PollSession, progress func(importer.Progress)) (importer.Report, error) {
	src, err := open(ctx, s)
	if err != nil {
		return importer.Report{}, err
	}
	defer src.Close()
	return session.Poll(ctx, src, progress)
}

func open(ctx context.Context, s config.Source) (importer.Repository, error) {
	if s.URL != nil {
		return importer.OpenURL(ctx, s.URL), nil
	}
	// An empty folder is treated as the mount point of a disk that is not plugged in. Adding "/."
	// makes the open fail on a pipe, where it would otherwise block.
	dir, err := os.Open(s.Dir + "/.")
	if err == nil {
		defer dir.Close()
		_, err = dir.Readdirnames(1)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, io.EOF):
		return nil, errNoFolder
	case errors.Is(err, fs.ErrPermission):
		return nil, errUnreadableFolder
	}
	return importer.OpenFolder(s.Dir)
}

// An outcome is the result of one poll.
type outcome struct {
	state       string
	code        string // the warning code; empty if there is no warning
	cause, hint string
	retryAfter  time.Duration
}

func classify(r importer.Report, err error) outcome {
	cause, isWeb := errors.AsType[*web.Error](err)
	switch {
	case isWeb && cause.Kind == web.Unreachable:
		return outcome{state: status.SourceUnreachable, cause: cause.Cause}
	case errors.Is(err, errNoFolder):
		return outcome{state: status.SourceUnreachable, cause: err.Error()}
	case isWeb && cause.Kind == web.Denied:
		return failure("source_denied", err.Error())
	case errors.Is(err, errUnreadableFolder):
		return failure("source_denied", err.Error()+"\nMake it readable by all, in a place such as /srv or /mnt that the service can see")
	case isWeb && cause.Kind == web.Insecure:
		return failure("source_tls", err.Error())
	case errors.Is(err, importer.ErrNotRepository):
		return failure("source_not_repository", err.Error())
	case errors.Is(err, certs.ErrFormat):
		return failure("source_failed", err.Error()+"\nInstall a later release on this device")
	case err != nil:
		o := failure("source_failed", err.Error())
		if isWeb {
			o.retryAfter = cause.RetryAfter
		}
		return o
	case r.Failed > 0:
		return failure(codeIncomplete, firstFailure(r))
	case r.Err() != nil:
		return failure("source_untrusted", r.Err().Error())
	}
	return outcome{state: status.SourceCurrent}
}

// failure returns the outcome of a failed poll. text is the cause, optionally followed by a second
// line with the next step.
func failure(code, text string) outcome {
	cause, hint, ok := strings.Cut(text, "\n")
	if !ok {
		hint = "Run `broadside import` on this source to see all that fails"
	}
	return outcome{state: status.SourceFailed, code: code, cause: cause, hint: hint + "."}
}

func firstFailure(r importer.Report) string {
	first := r.Failures[0]
	what := path.Join(first.Provider, first.Name)
	if r.Failed > 1 {
		what += fmt.Sprintf(" and %d more", r.Failed-1)
	}
	return what + " could not be imported: " + first.Cause
}
