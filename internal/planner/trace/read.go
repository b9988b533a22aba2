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

// Options provide information that the files may not have. Error messages refer to each option by
// its flag.
type Options struct {
	Columns   string // --columns: "vehicle=Unit,time=3,lat=North,lon=East", or any part of that
	DateOrder string // --dates: "dmy", "mdy", "ymd", "seconds" or "excel"
	Zone      string // --zone: "Europe/Berlin" or "+01:00", for times that have no zone
	// Progress, if set, is called with the number of bytes read so far. total is 0 if it is not
	// known.
	Progress func(done, total uint64)
}

// Check returns an error if the options are invalid. It reads no file.
func (o Options) Check() error {
	_, err := newReader(context.Background(), o)
	return err
}

// A reader has the state of one call of Read.
type reader struct {
	ctx      context.Context
	columns  map[role]string
	order    dateOrder
	zone     *time.Location // nil if none was given
	progress func(done, total uint64)

	done, total uint64
	parsedFiles []*parsedFile
	notes       notes
}

// Read reads the given files, and the trace files in the given folders, and merges them into one
// trace. It detects each file's format and compression from its content. The path "-" means
// standard input.
func Read(ctx context.Context, paths []string, o Options) (*Trace, error) {
	r, err := newReader(ctx, o)
	if err != nil {
		return nil, err
	}
	files, err := r.listFiles(paths)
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

func newReader(ctx context.Context, o Options) (*reader, error) {
	columns, err1 := parseColumns(o.Columns)
	order, err2 := parseDateOrder(o.DateOrder)
	zone, err3 := parseZone(o.Zone)
	return &reader{ctx: ctx, columns: columns, order: order, zone: zone, progress: o.Progress}, errors.Join(err1, err2, err3)
}

// listFiles replaces each folder in paths with the files in it, and sets r.total to the size of all
// files.
func (r *reader) listFiles(paths []string) (files []string, err error) {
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

func (r *reader) listFolder(folder string) (files []string, err error) {
	// The trailing separator makes WalkDir follow the folder if it is a symbolic link.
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
			r.notes.count("files left out because their names do not end in .xml, .gpx, .csv, .tsv or .txt", location{file: path})
		}
		return nil
	})
	if err == nil && len(files) == 0 {
		err = location{file: folder}.errorf("the folder has no .xml, .gpx, .csv, .tsv or .txt file\nName the trace files themselves")
	}
	return files, err
}

func (r *reader) readPath(path string) error {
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

func (r *reader) readStream(name string, raw io.Reader) error {
	p := newParsedFile(name)
	r.parsedFiles = append(r.parsedFiles, p)
	in, err := unpack(progressReader{r, raw})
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
	return fmt.Errorf("cannot read %s: %w\nCheck the name, and that the file is complete and that you may read it", text.Safe(path), err)
}

// A progressReader reports progress, and fails once the context has ended.
type progressReader struct {
	*reader
	raw io.Reader
}

func (m progressReader) Read(b []byte) (int, error) {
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
