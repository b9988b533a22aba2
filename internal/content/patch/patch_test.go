package patch

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func randomBytes(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b) // it never fails
	return b
}

func reader(b []byte) io.ReaderAt {
	if b == nil {
		return nil
	}
	return bytes.NewReader(b)
}

func apply(t testing.TB, patch, base []byte, size int) ([]byte, error) {
	var out bytes.Buffer
	err := Apply(t.Context(), &out, bytes.NewReader(patch), reader(base), int64(len(base)), int64(size))
	return out.Bytes(), err
}

// roundTrip makes a patch, checks that applying it produces target, and returns it.
func roundTrip(t testing.TB, target, base []byte) []byte {
	t.Helper()
	var patch bytes.Buffer
	if err := Make(t.Context(), &patch, bytes.NewReader(target), int64(len(target)), reader(base), int64(len(base))); err != nil {
		t.Fatal(err)
	}
	if got, err := apply(t, patch.Bytes(), base, len(target)); err != nil || !bytes.Equal(got, target) {
		t.Fatalf("got %d bytes and %v, want the target's %d", len(got), err, len(target))
	}
	return patch.Bytes()
}

func TestRoundTrip(t *testing.T) {
	a, large := randomBytes(1, 100_000), randomBytes(2, 20<<20)
	scattered := bytes.Clone(large[:1<<20])
	for i := 0; i < len(scattered); i += 50 {
		scattered[i]++
	}
	for name, test := range map[string]struct {
		target, base []byte
		most         int
	}{
		"empty":          {nil, a, 20},
		"short base":     {a[:100], a[:5], 130},
		"noise":          {a, nil, 100_030},
		"zeros":          {make([]byte, 1<<20), nil, 200},
		"zeros, patched": {make([]byte, 1<<20), make([]byte, 1<<19), 500},
		"same":           {a, a, 30},
		"cut":            {a[777:90_000], a, 30},
		"swapped":        {slices.Concat(a[50_000:], a[:50_000]), a, 40},
		"many sections":  {scattered, large[7 : 1<<20], 25_000},
		"after new data": {slices.Concat(large[:5e6], a, large[6e6+1:]), large, 100_100},
	} {
		t.Run(name, func(t *testing.T) {
			patch := roundTrip(t, test.target, test.base)
			if len(patch) > test.most {
				t.Errorf("%d bytes, want at most %d", len(patch), test.most)
			}
			if !bytes.Equal(patch, roundTrip(t, test.target, test.base)) {
				t.Error("a second patch differs")
			}
		})
	}
}

// frame wraps a stream in a Zstandard frame of one raw block.
func frame(stream ...byte) []byte {
	header := binary.LittleEndian.AppendUint32([]byte{0x28, 0xb5, 0x2f, 0xfd, 0, 0}, uint32(len(stream)<<3|1))
	return append(header[:9], stream...)
}

// malformedPatches are all applied to a base of 8 bytes, for a result of 4 bytes.
var malformedPatches = map[string][]byte{
	"nothing":           nil,
	"not Zstandard":     []byte("some other bytes"),
	"cut frame":         frame(1, 0, 4, 0)[:11],
	"bytes after":       append(frame(1, 0, 4, 0), 1),
	"window of 4 MiB":   slices.Replace(frame(1, 0, 4, 0), 5, 6, 12<<3),
	"no steps":          frame(0, 1, 0, 4, 0),
	"too many steps":    frame(0x81, 0x20),
	"empty step":        frame(2, 0, 0, 0, 4, 0),
	"too short":         frame(1, 0, 3, 0),
	"too long":          frame(1, 0, 5, 0),
	"goes on":           frame(1, 0, 4, 0, 1),
	"short of literals": frame(1, 4, 0, 'a'),
	"before the base":   frame(1, 0, 4, 1),
	"after the base":    frame(1, 0, 4, 10),
	"huge length":       frame(append(binary.AppendUvarint([]byte{1}, 1<<63), 0)...),
	"huge jump":         frame(binary.AppendVarint([]byte{1, 0, 4}, 1<<63-1)...),
}

func TestMalformed(t *testing.T) {
	base := []byte("abcdefgh")
	if got, err := apply(t, frame(1, 0, 4, 8), base, 4); err != nil || string(got) != "efgh" {
		t.Errorf("a valid patch gave %q, %v", got, err)
	}
	if _, err := apply(t, frame(1, 0, 4, 0), nil, 4); !errors.Is(err, ErrMalformed) {
		t.Errorf("a copy with no base: got %v", err)
	}
	for name, patch := range malformedPatches {
		if _, err := apply(t, patch, base, 4); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestVectorInTheManual(t *testing.T) {
	page, err := os.ReadFile("../../../docs/internals/patches.md")
	if err != nil {
		t.Fatal(err)
	}
	field := func(name string) string {
		return string(regexp.MustCompile(`(?m)^` + name + `  +(.*)$`).FindSubmatch(page)[1])
	}
	patch, err := hex.DecodeString(strings.ReplaceAll(field("frame")+field("steps")+field("literals"), " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	if got, err := apply(t, patch, []byte(field("base")), len(field("result"))); err != nil || string(got) != field("result") {
		t.Errorf("got %q, %v", got, err)
	}
}

type broken struct{ err error }

func (b broken) Write([]byte) (int, error)         { return 0, b.err }
func (b broken) ReadAt([]byte, int64) (int, error) { return 0, b.err }

func TestOtherErrorsPassThrough(t *testing.T) {
	const size = 300_000
	ctx, fault, content := t.Context(), errors.New("fault"), randomBytes(1, size)
	file, patch := bytes.NewReader(content), roundTrip(t, content, content)
	ended, cancel := context.WithCancelCause(ctx)
	cancel(nil)
	for name, test := range map[string]struct{ got, want error }{
		"Apply's out":   {Apply(ctx, broken{fault}, bytes.NewReader(patch), file, size, size), fault},
		"Apply's patch": {Apply(ctx, io.Discard, iotest.ErrReader(fault), file, size, size), fault},
		"Apply's base":  {Apply(ctx, io.Discard, bytes.NewReader(patch), broken{fault}, size, size), fault},
		"a short base":  {Apply(ctx, io.Discard, bytes.NewReader(patch), bytes.NewReader(nil), size, size), io.ErrUnexpectedEOF},
		"Apply's ctx":   {Apply(ended, io.Discard, bytes.NewReader(patch), file, size, size), context.Canceled},
		"Make's out":    {Make(ctx, broken{fault}, file, size, nil, 0), fault},
		"Make's target": {Make(ctx, io.Discard, broken{fault}, size, nil, 0), fault},
		"Make's base":   {Make(ctx, io.Discard, file, size, broken{fault}, size), fault},
		"Make's ctx":    {Make(ended, io.Discard, file, size, file, size), context.Canceled},
	} {
		if !errors.Is(test.got, test.want) || errors.Is(test.got, ErrMalformed) {
			t.Errorf("%s: got %v, want %v", name, test.got, test.want)
		}
	}
}

type zeros struct{}

func (zeros) ReadAt(p []byte, _ int64) (int, error) { clear(p); return len(p), nil }

func TestApplyAllocatesLittle(t *testing.T) {
	for _, test := range []struct {
		patch      []byte
		size, most int64
	}{
		{roundTrip(t, make([]byte, 2000), nil), 2000, 64 << 10},
		{roundTrip(t, make([]byte, 17<<20), nil), 17 << 20, 4 << 20},
		{frame(append(binary.AppendUvarint([]byte{1, 0}, 5<<30), 0)...), 5 << 30, 1 << 20},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := Apply(t.Context(), io.Discard, bytes.NewReader(test.patch), zeros{}, test.size, test.size)
		runtime.ReadMemStats(&after)
		if took := int64(after.TotalAlloc - before.TotalAlloc); err != nil || took > test.most {
			t.Errorf("a file of %d bytes took %d, want at most %d: %v", test.size, took, test.most, err)
		}
	}
}

func TestLikelySmaller(t *testing.T) {
	a, b := randomBytes(1, 5<<20), randomBytes(2, 5<<20)
	for name, test := range map[string]struct {
		target, base []byte
		want         bool
	}{
		"noise":          {a, nil, false},
		"a fifth zeros":  {slices.Concat(a[1<<20:], make([]byte, 1<<20)), nil, true},
		"unrelated":      {a, b, false},
		"a fifth common": {slices.Concat(a[1<<20:], b[1:1<<20]), b, true},
	} {
		got, err := LikelySmaller(t.Context(), reader(test.target), int64(len(test.target)), reader(test.base), int64(len(test.base)))
		if err != nil || got != test.want {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func FuzzApply(f *testing.F) {
	for _, patch := range malformedPatches {
		f.Add(patch, uint16(4))
	}
	f.Add(frame(1, 1, 3, 2, 'x'), uint16(4))
	f.Fuzz(func(t *testing.T, patch []byte, size uint16) {
		got, err := apply(t, patch, []byte("abcdefgh"), int(size))
		if len(got) > int(size) || err == nil && len(got) < int(size) || err != nil && !errors.Is(err, ErrMalformed) {
			t.Errorf("got %d of %d bytes, and %v", len(got), size, err)
		}
	})
}

func FuzzMake(f *testing.F) {
	f.Add(slices.Concat(randomBytes(1, 200)[100:], randomBytes(1, 90)), randomBytes(1, 200))
	f.Fuzz(func(t *testing.T, target, base []byte) { roundTrip(t, target, base) })
}
