package tool

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// newVersions makes a file set of one file, of which the receiver has an older version.
func newVersions(dir, name, file string, write func(older, newer string) error) (*FileSet, error) {
	set := &FileSet{Name: name, Dir: filepath.Join(dir, name), Names: []string{file}, Changed: file}
	set.Old = set.Dir + "-old"
	if err := errors.Join(os.MkdirAll(set.Dir, 0o755), os.MkdirAll(set.Old, 0o755)); err != nil {
		return nil, err
	}
	older, newer := filepath.Join(set.Old, file), filepath.Join(set.Dir, file)
	if err := write(older, newer); err != nil {
		return nil, err
	}
	info, err := os.Stat(newer)
	if err != nil {
		return nil, err
	}
	set.Size = info.Size()
	return set, errors.Join(setModTime(older, 0), setModTime(newer, 1))
}

// NewRealVersions copies NAME.v1.EXT and NAME.v2.EXT, for a file NAME.EXT, from a folder.
func NewRealVersions(dir, from, file string) (*FileSet, error) {
	name, ext, _ := strings.Cut(file, ".")
	return newVersions(dir, name, file, func(older, newer string) error {
		return errors.Join(copyFile(filepath.Join(from, name+".v1."+ext), older), copyFile(filepath.Join(from, name+".v2."+ext), newer))
	})
}

// NewEdited makes a random file, and a second version with small edits spread through it.
// Each edit adds more bytes than it removes, so about 0.1% of the content is new and all the
// rest has moved.
func NewEdited(dir, name string, size int64) (*FileSet, error) {
	const kept, removed, added = 1_000_000, 900, 1000
	return newVersions(dir, name, "map.bin", func(older, newer string) error {
		if err := writeFile(older, io.LimitReader(random(name), size)); err != nil {
			return err
		}
		base, err := os.Open(older)
		if err != nil {
			return err
		}
		defer base.Close()
		var parts []io.Reader
		fresh := random(name, "edits")
		for at := int64(0); at < size; at += removed + kept {
			parts = append(parts, io.LimitReader(fresh, added), io.NewSectionReader(base, at+removed, kept))
		}
		return writeFile(newer, io.MultiReader(parts...))
	})
}

// NewTiles makes an MBTiles database of about that size, and a version in which 1%
// of the tiles are new. Tiles are random, as if compressed, and differ in size.
func NewTiles(ctx context.Context, dir, name string, size int64) (*FileSet, error) {
	const (
		least, most = 200, 3800 // bytes in a tile
		rowSize     = 2800      // bytes for each tile, including the index and the unused room in pages
		columns     = 256
	)
	source := random(name)
	draw, rows := rand.New(source), int(size/rowSize)
	tile := func() []byte {
		data := make([]byte, least+draw.IntN(most-least))
		_, _ = source.Read(data) // never fails
		return data
	}
	create := func(sql io.Writer) {
		fmt.Fprintln(sql, "CREATE TABLE tiles (zoom_level integer, tile_column integer, tile_row integer, tile_data blob);")
		fmt.Fprintln(sql, "CREATE UNIQUE INDEX tile_index ON tiles (zoom_level, tile_column, tile_row);")
		for i := range rows {
			fmt.Fprintf(sql, "INSERT INTO tiles VALUES (14, %d, %d, x'%x');\n", i/columns, i%columns, tile())
		}
	}
	update := func(sql io.Writer) {
		for _, i := range draw.Perm(rows)[:max(1, rows/100)] {
			fmt.Fprintf(sql, "UPDATE tiles SET tile_data = x'%x' WHERE rowid = %d;\n", tile(), i+1)
		}
	}
	return newVersions(dir, name, name+".mbtiles", func(older, newer string) error {
		if err := sqlite(ctx, older, create); err != nil {
			return err
		}
		return errors.Join(copyFile(older, newer), sqlite(ctx, newer, update))
	})
}

// sqlite runs statements as one transaction.
func sqlite(ctx context.Context, database string, statements func(io.Writer)) error {
	r, w := io.Pipe()
	defer r.Close()
	go func() {
		sql := bufio.NewWriter(w)
		fmt.Fprintln(sql, "PRAGMA synchronous = OFF; BEGIN;")
		statements(sql)
		fmt.Fprintln(sql, "COMMIT;")
		w.CloseWithError(sql.Flush())
	}()
	cmd := exec.CommandContext(ctx, "sqlite3", "-bail", "-init", os.DevNull, database)
	cmd.Stdin = r
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("sqlite3, which tools/install-test-packages installs: %w: %s", err, out)
	}
	return nil
}
