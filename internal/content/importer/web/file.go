package web

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"

	"broadside/internal/content/repo"
)

const (
	// ToTheEnd is the end of any file.
	ToTheEnd = math.MaxInt64
	// MaxSkip is the most bytes that are read and thrown away to save a request.
	MaxSkip = 256 << 10
)

// A File is read with one request for as long as the reads go forward, and with
// another from the same place if the connection is lost.
type File struct {
	client *Client
	name   string
	blob   bool // its content never changes
	since  Mark
	first  http.Header // of the first answer; nil until then
	until  int64       // where the coming reads will end
	size   int64       // ToTheEnd until it is known
	body   *body       // nil between requests
}

// Open makes no request until the file is read.
func (c *Client) Open(name string) *File {
	return &File{client: c, name: name, blob: repo.IsBlobName(name), until: ToTheEnd, size: ToTheEnd}
}

// OpenChanged returns the file and its mark, or ErrUnchanged if that is still
// since.
func (c *Client) OpenChanged(name string, since Mark) (*File, Mark, error) {
	f := c.Open(name)
	f.since = since
	for tries := 1; ; tries++ {
		err := f.request(0, ToTheEnd)
		if err == nil {
			return f, markOf(f.first), nil
		}
		if err = c.backOff(err, tries); err != nil {
			return nil, Mark{}, err
		}
	}
}

// Expect says where the reads that follow will end, so that no more is asked for.
func (f *File) Expect(until int64) { f.until = until }

// ReadAt fails with io.EOF, an *Error, or the cause of the context's end.
func (f *File) ReadAt(p []byte, off int64) (n int, _ error) {
	for tries, counted := 0, 0; n < len(p); {
		if off+int64(n) >= f.size {
			return n, io.EOF
		}
		got, err := f.read(p[n:], off+int64(n))
		n += got
		if err == nil {
			f.client.failed = 0
			continue
		}
		f.hangUp()
		tries++
		if n-counted >= step {
			tries, counted = 1, n
		}
		if err = f.client.backOff(err, tries); err != nil {
			return n, err
		}
	}
	return n, nil
}

// read fills p, or finds the file's size, or fails.
func (f *File) read(p []byte, off int64) (n int, err error) {
	if b := f.body; b == nil || off < b.pos || off >= b.end || off-b.pos > MaxSkip && !f.client.noRanges {
		if err := f.request(off, max(f.until, off+int64(len(p)))); err != nil {
			return 0, err
		}
	}
	if off >= f.size {
		return 0, nil
	}
	if err = f.body.skipTo(off); err == nil {
		n, err = f.body.fill(p)
	}
	switch {
	case n == len(p), f.body.pos >= f.size:
		return n, nil
	case !errors.Is(err, io.EOF):
		return n, err
	// With no length and no chunks, a lost connection looks like the end. No read
	// of a blob goes past its end, so there it is taken for a loss.
	case f.body.end != ToTheEnd, f.blob && !f.body.framed:
		return n, errDropped
	}
	f.size = f.body.pos
	return n, nil
}

// request leaves a body that starts at or before from, unless that is past the end.
func (f *File) request(from, until int64) error {
	f.hangUp()
	header := http.Header{"Cache-Control": {"no-cache, no-transform"}}
	if f.blob {
		// A cache may serve it, but not from a mirror's half-made copy, or a stored 404.
		header.Set("Cache-Control", "max-age=0, no-transform")
	}
	ranged := !f.client.noRanges && (from > 0 || until != ToTheEnd)
	if ranged && until == ToTheEnd {
		header.Set("Range", fmt.Sprintf("bytes=%d-", from))
	} else if ranged {
		header.Set("Range", fmt.Sprintf("bytes=%d-%d", from, until-1))
	}
	f.since.ask(header)
	b, err := f.client.send(f.name, header)
	if err != nil {
		return err
	}
	f.body = b
	if err = f.accept(b, from, ranged); err != nil {
		f.hangUp()
	}
	return err
}

func (f *File) accept(b *body, from int64, ranged bool) (err error) {
	r, before := b.response, f.size
	switch {
	case r.StatusCode == http.StatusNotModified && f.since != Mark{}:
		f.client.answered = true
		if f.since.contradicts(validators(r.Header)) { // another file, with an earlier time
			f.since = Mark{}
			return errDropped
		}
		return ErrUnchanged
	case r.StatusCode == http.StatusRequestedRangeNotSatisfiable && ranged && !f.blob && before != ToTheEnd:
		return replaced() // no read starts past the end that was known
	case r.StatusCode == http.StatusRequestedRangeNotSatisfiable && ranged:
		f.size = from
		return nil
	case r.StatusCode == http.StatusPartialContent && ranged:
		if f.size, err = b.asPart(from); err != nil {
			f.client.noRanges = true
		}
	case r.StatusCode == http.StatusOK, r.StatusCode == http.StatusNonAuthoritativeInfo:
		f.size, err = b.asWhole(f.blob)
		f.client.noRanges = f.client.noRanges || ranged
	default:
		return refusal(r, f.blob)
	}
	f.client.answered = true
	if f.first == nil {
		f.first, f.since = r.Header, Mark{}
	}
	switch now, first := validators(r.Header), validators(f.first); {
	case isHTML(r.Header) && !isHTML(f.first):
		return &Error{Cause: "a web page came in place of the rest of a file", Hint: "If this network wants a login in a browser, use another"}
	case f.blob: // its blocks are verified one by one
	case now.Tag != first.Tag, now.contradicts(first), f.size != before && max(f.size, before) != ToTheEnd:
		return replaced()
	}
	return err
}

func replaced() *Error {
	return &Error{Kind: Replaced, Cause: "it was replaced while it was being read", Hint: "Try again", OneFile: true}
}

func (f *File) hangUp() {
	if f.body != nil {
		f.body.close()
		f.body = nil
	}
}

// Close leaves the connection for the next file, if little was left to come on it.
func (f *File) Close() error {
	f.hangUp()
	return nil
}
