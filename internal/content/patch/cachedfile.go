package patch

import (
	"bytes"
	"context"
	"io"
)

const (
	pageSize = 16 << 10
	maxPages = 1024
)

// A view reads a file of any size through a cache of 16 MiB. After a failure,
// or the end of its context, it has err set and gives zeros, so that a search
// need not check each read.
type view struct {
	ctx   context.Context
	r     io.ReaderAt
	size  int64
	pages []page
	err   error
}

// A page also has the first keySize bytes of the next, so that no key is split.
type page struct {
	start int64
	data  []byte
}

func newView(ctx context.Context, r io.ReaderAt, size int64) *view {
	return &view{ctx: ctx, r: r, size: size, pages: make([]page, min(size/pageSize+1, maxPages))}
}

func (v *view) page(offset int64) *page {
	p := &v.pages[offset/pageSize%maxPages]
	start := offset - offset%pageSize
	if p.data != nil && p.start == start {
		return p
	}
	if p.data == nil {
		p.data = make([]byte, min(pageSize+keySize, v.size))
	}
	p.start, p.data = start, p.data[:min(pageSize+keySize, v.size-start)]
	if v.err == nil {
		v.err = v.ctx.Err()
	}
	if v.err == nil {
		v.err = readAt(v.r, p.data, start)
	}
	if v.err != nil {
		clear(p.data)
	}
	return p
}

// from returns bytes that start at offset, which is below the size: at least
// keySize of them if the file has as many. They last until the next read.
func (v *view) from(offset int64) []byte {
	p := v.page(offset)
	return p.data[offset-p.start:]
}

// before returns bytes that end at offset, which is above 0.
func (v *view) before(offset int64) []byte {
	p := v.page(offset - 1)
	return p.data[:offset-p.start]
}

// sameAfter counts the bytes, up to limit, on which a from i and b from j agree.
func sameAfter(a *view, i int64, b *view, j, limit int64) int64 {
	limit = min(limit, a.size-i, b.size-j)
	var n int64
	for n < limit && a.err == nil && b.err == nil {
		p, q := a.from(i+n), b.from(j+n)
		length := int(min(int64(len(p)), int64(len(q)), limit-n))
		if bytes.Equal(p[:length], q[:length]) {
			n += int64(length)
			continue
		}
		for k := 0; p[k] == q[k]; k++ {
			n++
		}
		break
	}
	return n
}

// sameBefore is sameAfter going backwards.
func sameBefore(a *view, i int64, b *view, j, limit int64) int64 {
	limit = min(limit, i, j)
	var n int64
	for n < limit && a.err == nil && b.err == nil {
		p, q := a.before(i-n), b.before(j-n)
		for k := 1; k <= min(len(p), len(q)) && n < limit; k++ {
			if p[len(p)-k] != q[len(q)-k] {
				return n
			}
			n++
		}
	}
	return n
}
