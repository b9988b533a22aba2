package compat

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"io/fs"
	"os"

	"broadside/internal/test/must"
)

// diskFile is the archive of all that a release stored. It is an archive because Git would
// lose the modes, times and empty folders of loose files.
const diskFile = "disk.tar.gz"

func pack(dir string) ([]byte, error) {
	var archive bytes.Buffer
	writer, files := tar.NewWriter(&archive), os.DirFS(dir)
	err := fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		h := must.Get(tar.FileInfoHeader(must.Get(entry.Info()), ""))
		h.Name, h.Uid, h.Gid, h.Uname, h.Gname = name, 0, 0, "", ""
		if err := writer.WriteHeader(h); err != nil || entry.IsDir() {
			return err
		}
		_, err = writer.Write(must.Get(fs.ReadFile(files, name)))
		return err
	})
	err = errors.Join(err, writer.Close())
	return zip(archive.Bytes()), err
}

func unpack(archive, dir string) error {
	root := must.Get(os.OpenRoot(dir))
	defer root.Close()
	for r := tar.NewReader(bytes.NewReader(unzip(must.Get(os.ReadFile(archive))))); ; {
		h, err := r.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case h.Typeflag == tar.TypeDir:
			err = root.Mkdir(h.Name, h.FileInfo().Mode().Perm())
		default:
			err = errors.Join(root.WriteFile(h.Name, must.Get(io.ReadAll(r)), h.FileInfo().Mode().Perm()), root.Chtimes(h.Name, h.ModTime, h.ModTime))
		}
		if err != nil {
			return err
		}
	}
}

func zip(content []byte) []byte {
	var out bytes.Buffer
	writer := must.Get(gzip.NewWriterLevel(&out, gzip.BestCompression))
	must.Get(writer.Write(content))
	_ = writer.Close() // writing to a buffer cannot fail
	return out.Bytes()
}

func unzip(content []byte) []byte {
	return must.Get(io.ReadAll(must.Get(gzip.NewReader(bytes.NewReader(content)))))
}
