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
	// ToTheEnd is an offset that stands for the end of a file, whatever its size.
	ToTheEnd = math.MaxInt64
	// MaxSkip is the most bytes that are read and discarded to avoid a new request.
	MaxSkip = 256 << 10
)

// A File is a file on the server. One request serves all reads as long as they go forward. If the
// connection is lost, a new request continues from the same offset.
type File struct {
	client      *Client
	name        string
	isBlob      bool // the file is a blob, so its content never changes
	since       Validator
	firstHeader http.Header // the header of the first response; nil until then
	until       int64       // the offset at which the coming reads will end
	size        int64       // ToTheEnd until it is known
	body        *body       // nil between requests
}

// Open returns the named file. It makes no request until the file is read.
func (c *Client) Open(name string) *File {
	return &File{client: c, name: name, isBlob: repo.IsBlobName(name), until: ToTheEnd, size: ToTheEnd}
}

// OpenChanged requests a file, and returns it with its validator. It returns ErrUnchanged if the
// file still matches the validator since.
func (c *Client) OpenChanged(name string, since Validator) (*File, Validator, error) {
	f := c.Open(name)
	f.since = since
	for tries := 1; ; tries++ {
		err := f.request(0, ToTheEnd)
		if err == nil {
			return f, reliableValidator(f.firstHeader), nil
		}
		err = c.waitOrGiveUp(err, tries)
		if err != nil {
			return nil, Validator{}, err
		}
	}
}

// Expect sets the offset at which the coming reads will end, so that no more than that is
// requested.
func (f *File) Expect(until int64) { f.until = until }

// ReadAt implements io.ReaderAt. Its error is io.EOF, an *Error, or the cause of the context's end.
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
		f.closeBody()
		tries++
		if n-counted >= minProgress {
			tries = 1
			counted = n
		}
		err = f.client.waitOrGiveUp(err, tries)
		if err != nil {
			return n, err
		}
	}
	return n, nil
}

// read makes one attempt to fill p. It may read less without an error if it reaches the end of the
// file, whose size it then records.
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
	// If the response has no length and no chunks, a lost connection looks like the end of the
	// file. Callers never read past the end of a blob, so for a blob it must be a lost connection.
	case f.body.end != ToTheEnd, f.isBlob && !f.body.framed:
		return n, errDropped
	}
	f.size = f.body.pos
	return n, nil
}

// request sends a request and sets f.body. The body starts at or before the offset from, unless
// from is past the end of the file.
func (f *File) request(from, until int64) error {
	f.closeBody()
	header := http.Header{"Cache-Control": {"no-cache, no-transform"}}
	if f.isBlob {
		// A cache may serve a blob, but must check with the server first. It could have stored a
		// 404, or a copy that a mirror had not finished writing.
		header.Set("Cache-Control", "max-age=0, no-transform")
	}
	ranged := !f.client.noRanges && (from > 0 || until != ToTheEnd)
	if ranged && until == ToTheEnd {
		header.Set("Range", fmt.Sprintf("bytes=%d-", from))
	} else if ranged {
		header.Set("Range", fmt.Sprintf("bytes=%d-%d", from, until-1))
	}
	f.since.setConditionalHeaders(header)
	b, err := f.client.send(f.name, header)
	if err != nil {
		return err
	}
	f.body = b
	err = f.applyResponse(b, from, ranged)
	if err != nil {
		f.closeBody()
	}
	return err
}

// applyResponse checks the status and header of a response. It stores what they tell about the
// file, such as its size, and about the server, such as whether it supports ranges.
func (f *File) applyResponse(b *body, from int64, ranged bool) (err error) {
	r, before := b.response, f.size
	switch {
	case r.StatusCode == http.StatusNotModified && f.since != Validator{}:
		f.client.answered = true
		if f.since.contradicts(validatorOf(r.Header)) { // it is a different file with an earlier time
			f.since = Validator{}
			return errDropped
		}
		return ErrUnchanged
	case r.StatusCode == http.StatusRequestedRangeNotSatisfiable && ranged && !f.isBlob && before != ToTheEnd:
		return replacedError() // the file must have shrunk, because no read starts past its known end
	case r.StatusCode == http.StatusRequestedRangeNotSatisfiable && ranged:
		f.size = from
		return nil
	case r.StatusCode == http.StatusPartialContent && ranged:
		if f.size, err = b.asRange(from); err != nil {
			f.client.noRanges = true
		}
	case r.StatusCode == http.StatusOK, r.StatusCode == http.StatusNonAuthoritativeInfo:
		f.size, err = b.asWhole(f.isBlob)
		f.client.noRanges = f.client.noRanges || ranged
	default:
		return statusError(r, f.isBlob)
	}
	f.client.answered = true
	if f.firstHeader == nil {
		f.firstHeader = r.Header
		f.since = Validator{}
	}
	switch now, first := validatorOf(r.Header), validatorOf(f.firstHeader); {
	case isHTML(r.Header) && !isHTML(f.firstHeader):
		return &Error{Cause: "a web page came in place of the rest of a file", Hint: "If this network wants a login in a browser, use another"}
	case f.isBlob: // a blob needs no check here, because each block is verified
	case now.Tag != first.Tag, now.contradicts(first), f.size != before && max(f.size, before) != ToTheEnd:
		return replacedError()
	}
	return err
}

func replacedError() *Error {
	return &Error{Kind: Replaced, Cause: "it was replaced while it was being read", Hint: "Try again", OneFile: true}
}

func (f *File) closeBody() {
	if f.body != nil {
		f.body.close()
		f.body = nil
	}
}

// Close closes the file. If little of the response was left, the connection is kept for the next
// file.
func (f *File) Close() error {
	f.closeBody()
	return nil
}
