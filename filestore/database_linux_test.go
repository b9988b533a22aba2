package filestore

import (
	"io/fs"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"broadside/internal/test/must"
)

// A file that is open only for writing cannot be mapped.
func TestFailureToMapIsNotDamage(t *testing.T) {
	_, err := openDB(t.TempDir()+"/index", os.O_RDWR, func(name string, _ int, mode fs.FileMode) (*os.File, error) {
		return os.OpenFile(name, os.O_WRONLY|os.O_CREATE, mode)
	})
	wantError(t, err, unix.EACCES)
	if !isSystemError(err) {
		t.Errorf("%v would have the index rebuilt", err)
	}
}

func TestFailureToGrowKeepsItsCause(t *testing.T) {
	f := os.NewFile(uintptr(must.Get(unix.MemfdCreate("index", unix.MFD_ALLOW_SEALING))), "index")
	db := must.Get(openDB("", os.O_RDWR, func(string, int, fs.FileMode) (*os.File, error) { return f, nil }))
	defer func() { must.NoError(t, db.close()) }()
	must.Get(unix.FcntlInt(f.Fd(), unix.F_ADD_SEALS, unix.F_SEAL_GROW))
	wantError(t, db.update(createBuckets), unix.EPERM)
}
