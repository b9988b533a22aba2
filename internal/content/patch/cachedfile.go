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

// A cachedFile reads a file of any size through a cache of 16 MiB. After a read fails or
// its context ends, it sets err and returns zeros, so that a search does not need to check
// every read.
type cachedFile struct {
	ctx   context.Context
	r     io.ReaderAt
	size  int64
	pages []page
	err   error
}

// A page is one cached piece of the file. It includes the first keySize bytes of the next
// page, so that no key is split between two pages.
type page struct {
	start int64
	data  []byte
}

func newCachedFile(ctx context.Context, r io.ReaderAt, size int64) *cachedFile {
	return &cachedFile{ctx: ctx, r: r, size: size, pages: make([]page, min(size/pageSize+1, maxPages))}
}

func (f *cachedFile) page(offset int64) *page {
	p := &f.pages[offset/pageSize%maxPages]
	start := offset - offset%pageSize
	if p.data != nil && p.start == start {
		return p
	}
	if p.data == nil {
		p.data = make([]byte, min(pageSize+keySize, f.size))
	}
	p.start, p.data = start, p.data[:min(pageSize+keySize, f.size-start)]
	if f.err == nil {
		f.err = f.ctx.Err()
	}
	if f.err == nil {
		f.err = readAt(f.r, p.data, start)
	}
	if f.err != nil {
		clear(p.data)
	}
	return p
}

// from returns some bytes that start at offset, which must be less than the file's size.
// There are at least keySize of them, unless the file ends first. They are valid until the
// next read.
func (f *cachedFile) from(offset int64) []byte {
	p := f.page(offset)
	return p.data[offset-p.start:]
}

// before returns some bytes that end at offset, which must be greater than 0.
func (f *cachedFile) before(offset int64) []byte {
	p := f.page(offset - 1)
	return p.data[:offset-p.start]
}

// commonPrefixLen counts the equal bytes, up to limit, that start at offset i in a and at
// offset j in b.
func commonPrefixLen(a *cachedFile, i int64, b *cachedFile, j, limit int64) int64 {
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

// commonSuffixLen counts the equal bytes, up to limit, that end at offset i in a and at
// offset j in b.
func commonSuffixLen(a *cachedFile, i int64, b *cachedFile, j, limit int64) int64 {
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
