package trace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // Windows has no zone files

	"broadside/internal/base/text"
)

// Options settle what the files leave open. Errors name them by their flags.
type Options struct {
	Columns   string // --columns: "vehicle=Unit,time=3,lat=North,lon=East", or any part of that
	DateOrder string // --dates: "dmy", "mdy", "ymd", "seconds" or "excel"
	Zone      string // --zone: "Europe/Berlin" or "+01:00", for times that state none
	// Progress, if set, is told the bytes read so far. The total is 0 if it is not known.
	Progress func(done, total uint64)
}

// Check says what is wrong with the options themselves.
func (o Options) Check() error {
	_, err := newReading(context.Background(), o)
	return err
}

// A reading is one call of Read.
type reading struct {
	ctx      context.Context
	columns  map[role]string
	order    dateOrder
	zone     *time.Location // nil if none was given
	progress func(done, total uint64)

	done, total uint64
	parts       []*part
	notes       notes
}

// Read merges files, and the trace files in folders, into one trace. It tells formats and
// compression by content. The path "-" is standard input.
func Read(ctx context.Context, paths []string, o Options) (*Trace, error) {
	r, err := newReading(ctx, o)
	if err != nil {
		return nil, err
	}
	files, err := r.list(paths)
	if err != nil {
		return nil, err
	}
	for _, path := range files {
		if err := r.readPath(path); err != nil {
			return nil, err
		}
	}
	return r.finish()
}

func newReading(ctx context.Context, o Options) (*reading, error) {
	columns, err1 := parseColumns(o.Columns)
	order, err2 := parseDateOrder(o.DateOrder)
	zone, err3 := parseZone(o.Zone)
	return &reading{ctx: ctx, columns: columns, order: order, zone: zone, progress: o.Progress}, errors.Join(err1, err2, err3)
}

// list replaces each folder by the files in it, and adds up their sizes.
func (r *reading) list(paths []string) (files []string, err error) {
	if len(paths) == 0 {
		return nil, errors.New("no trace was named\nName a SUMO, GPX or CSV file, or a folder of them")
	}
	for _, path := range paths {
		found := []string{path}
		if info, err := os.Stat(path); path != "-" && err == nil && info.IsDir() {
			if found, err = r.listFolder(path); err != nil {
				return nil, err
			}
		}
		files = append(files, found...)
	}
	sized := true
	for _, path := range files {
		if path == "-" {
			sized = false
			continue
		}
		info, err := os.Stat(path)
		if err != nil {
			return nil, unreadable(path, err)
		}
		sized = sized && info.Mode().IsRegular()
		r.total += uint64(info.Size())
	}
	if !sized {
		r.total = 0
	}
	return files, nil
}

func (r *reading) listFolder(folder string) (files []string, err error) {
	// The separator makes WalkDir follow a link to the folder itself.
	root := strings.TrimSuffix(folder, string(filepath.Separator)) + string(filepath.Separator)
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return unreadable(path, err)
		}
		hidden := path != root && strings.HasPrefix(entry.Name(), ".")
		ending := filepath.Ext(strings.TrimSuffix(strings.ToLower(path), ".gz"))
		switch {
		case hidden && entry.IsDir():
			return filepath.SkipDir
		case hidden || entry.IsDir():
		case slices.Contains([]string{".xml", ".gpx", ".csv", ".tsv", ".txt"}, ending):
			files = append(files, path)
		default:
			r.notes.count("files left out because their names do not end in .xml, .gpx, .csv, .tsv or .txt", place{file: path})
		}
		return nil
	})
	if err == nil && len(files) == 0 {
		err = place{file: folder}.errorf("the folder has no .xml, .gpx, .csv, .tsv or .txt file\nName the trace files themselves")
	}
	return files, err
}

func (r *reading) readPath(path string) error {
	if path == "-" {
		return r.readStream("standard input", os.Stdin)
	}
	file, err := os.Open(path)
	if err != nil {
		return unreadable(path, err)
	}
	defer file.Close()
	return r.readStream(path, file)
}

func (r *reading) readStream(name string, raw io.Reader) error {
	p := newPart(name)
	r.parts = append(r.parts, p)
	in, err := unpack(meter{r, raw})
	if err == nil {
		err = r.readFormat(p, in)
	}
	var known *inputError
	switch {
	case r.ctx.Err() != nil:
		return r.ctx.Err()
	case err == nil || errors.As(err, &known):
		return err
	case errors.Is(err, io.ErrUnexpectedEOF):
		return p.errorf("the file is cut short\nCopy or export it again, and let the program that writes it finish")
	}
	return unreadable(name, err)
}

func unreadable(path string, err error) error {
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err
	}
	return fmt.Errorf("cannot read %s: %w\nCheck the name, and that the file is whole and yours to read", text.Safe(path), err)
}

// A meter reports progress, and stops a reading that is cancelled.
type meter struct {
	*reading
	raw io.Reader
}

func (m meter) Read(b []byte) (int, error) {
	if err := m.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := m.raw.Read(b)
	m.done += uint64(n)
	if m.progress != nil {
		m.progress(m.done, m.total)
	}
	return n, err
}
